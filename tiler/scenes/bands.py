"""Which band is which colour."""

import re
from collections.abc import Sequence

from energies.errors import InputError

COLOURS = ("red", "green", "blue", "nir")

_WORLDVIEW_BANDS = 8
_ALIASES = {"r": "red", "g": "green", "b": "blue", "nearinfrared": "nir", "nir1": "nir", "nir08": "nir"}
_SENTINEL_2 = {"b2": "blue", "b3": "green", "b4": "red", "b8": "nir"}


def roles_of(names: Sequence[str]) -> tuple[str, ...]:
    """Red, green, blue and nir where the names tell. Other bands keep theirs."""
    plain = [re.sub(r"^b0(?=\d$)", "b", re.sub(r"[\s_-]", "", name.lower())) for name in names]
    # Landsat numbers its bands otherwise. Its B8 is panchromatic, and it has neither B8A nor B12.
    sentinel = "b8" in plain and ("b5" not in plain or not {"b8a", "b12"}.isdisjoint(plain))
    known = _ALIASES | (_SENTINEL_2 if sentinel else {})
    return tuple(known.get(name, name) for name in plain)


def visible_bands(roles: Sequence[str]) -> list[int]:
    """Return which bands, counted from 0, to show as red, green and blue."""
    if set(COLOURS[:3]) <= set(roles):
        return [roles.index(colour) for colour in COLOURS[:3]]
    return [4, 2, 1] if len(roles) == _WORLDVIEW_BANDS else [0, 1, 2] if len(roles) >= 3 else [0, 0, 0]


def natural_order(name: str) -> list[str]:
    """Return the key by which B2 sorts before B10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def highest_named(given: Sequence[str]) -> int:
    """Return the number of the last band that `--bands` names."""
    numbers = [each.partition("=")[2].strip() for each in given if "=" in each]
    return max((int(number) for number in numbers if number.isdecimal()), default=0) if numbers else len(given)


def renamed(names: Sequence[str], given: Sequence[str], scene: str) -> tuple[str, ...]:
    """`given` names every band in order, or some of them as role=number."""
    if not any("=" in each for each in given):
        if len(given) != len(names):
            raise InputError(
                f"--bands names {len(given)} band(s) but {scene} has {len(names)}. Name them all in order, or give "
                "numbers, as in red=3,nir=4."
            )
        chosen = dict(enumerate(given))
    else:
        chosen = {}
        for each in given:
            role, _, number = (part.strip() for part in each.partition("="))
            if not (role and number.isdecimal() and 1 <= int(number) <= len(names)) or int(number) - 1 in chosen:
                raise InputError(
                    f"--bands has {each!r}, but needs a role and a band of its own from 1 to {len(names)}, as in nir=4."
                )
            chosen[int(number) - 1] = role
    roles = roles_of(list(chosen.values()))
    if twice := [role for role in COLOURS if roles.count(role) > 1]:
        raise InputError(f"--bands names {twice[0]} twice. Give each role to one band.")
    others = [f"band{number + 1}" if role in roles else role for number, role in enumerate(roles_of(names))]
    return tuple((dict(enumerate(others)) | dict(zip(chosen, roles, strict=True))).values())
