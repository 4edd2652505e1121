"""What a map's attributes say that no image shows: where a road is out of sight, and where it takes no side roads."""

import pandas as pd

from energies.arrays import Bools

# Anything else means no, so that a field in an unknown code changes nothing.
_YES = {"yes", "y", "true", "t", "1", "1.0"}
_COVERS = _YES | {"building_passage", "avalanche_protector", "arcade", "colonnade"}
_BRIDGES = _YES | {"viaduct", "cantilever", "covered", "movable", "trestle"}
_MOTORWAYS = {"motorway", "motorway_link"}


def covered(attributes: pd.DataFrame) -> Bools:
    """For each feature, whether it runs in a tunnel or under a roof."""
    return _tagged(attributes, "tunnel", _COVERS) | _tagged(attributes, "covered", _COVERS)


def grade_separated(attributes: pd.DataFrame) -> Bools:
    """For each feature, whether other roads pass over or under it, where they would meet an ordinary one."""
    motorway = _tagged(attributes, "highway", _MOTORWAYS) | _tagged(attributes, "fclass", _MOTORWAYS)
    return motorway | _tagged(attributes, "bridge", _BRIDGES) | covered(attributes)


def _tagged(attributes: pd.DataFrame, key: str, values: set[str]) -> Bools:
    """In a field of that name, or in the one in which GDAL gathers OpenStreetMap's remaining tags."""
    found = pd.Series(False, attributes.index)
    for name, field in attributes.items():
        if str(name).lower() == key:
            found |= _as_text(field).isin(values)
        elif name == "other_tags":
            found |= _as_text(field).str.extract(f'(?:^|,)"{key}"=>"([^"]*)"', expand=False).isin(values)
    return found.to_numpy(bool)


def _as_text(field: pd.Series) -> pd.Series:
    return pd.Series([str(value).strip().lower() for value in field], field.index, "str")
