"""Settings from a TOML file and from arguments, which win."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cluster.settings import PATH_OPTIONS, Settings
from energies.errors import InputError

_LARGEST_FILE = 2**20


def settings_from(config: "str | os.PathLike[str] | None", options: Mapping[str, Any]) -> Settings:
    given = {name: value for name, value in options.items() if value is not None}
    return Settings.of((_read(Path(config)) if config else {}) | given)


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError("It is larger than 1 MB. Give a TOML file of options.")
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        options = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
        Settings.of(options)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path given to --config.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it, and save it as UTF-8.") from None
    for key in {*PATH_OPTIONS, "scheduler"} & options.keys():
        options[key] = _beside(path.parent, options[key])
    return options


def _beside(folder: Path, value: Any) -> Any:
    """Return `value` with each name of a file in `folder` as that file's path, wherever the command is run."""
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    if isinstance(value, str) and value and os.path.exists(folder / value):
        return str(folder / value)
    return value
