"""`roadfield demo`."""

from pathlib import Path

from energies.errors import InputError
from roadfield.api import update
from roadfield.demo.town import Town
from roadfield.result import Result

# A drawn town is easier than a real one.
_STEPS = 60


def run_demo(out: str, overwrite: bool) -> Result:
    """Draw a town into `out`/town, and update its map into `out`."""
    folder = Path(out)
    town = Town.at(folder / "town")
    if folder.is_file() or (folder.exists() and any(folder.iterdir()) and not overwrite):
        raise InputError(
            f"{folder} already exists. Choose another --out, or pass --overwrite to replace an earlier demo."
        )
    town.draw()
    return update(town.scene, town.old_map, folder, truth=town.truth, steps=_STEPS, overwrite=True)
