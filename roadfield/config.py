"""Settings from a TOML file and from arguments, which win."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cluster.settings import PATH_OPTIONS, TABLES, Settings
from energies.errors import InputError
from tiler.locations import Location, redacted

_LARGEST_FILE = 2**20
_UTF_16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_BACKSLASH_ADVICE = "Write a Windows path in single quotes, or with forward slashes."
# What word processors and web pages put into pasted text, and what to do about it.
_SLIPS = {
    "\xa0": "Replace the no-break space with a plain one.",
    "“": "Replace the curly quotes with straight ones.",
    "‘": "Replace the curly quotes with straight ones.",
    "```": "Delete that line, which is Markdown.",
    "\\": _BACKSLASH_ADVICE,
}


def settings_from(config: Location | None, options: Mapping[str, Any]) -> Settings:
    """Return the settings of the file `config`, if there is one, with those `options` on top that are not None."""
    given = {name: value for name, value in options.items() if value is not None}
    if not config:
        return Settings.of(given)
    path = Path(config).expanduser()
    try:
        from_file = _read(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path given to --config.") from None
    except InputError as error:
        # A key is spelt like its flag, without the dashes in front.
        raise InputError(f"{path}: " + re.sub(r"(?<!\S)--(?=[a-z])", "", str(error))) from None
    return Settings.of(from_file | given)


def _read(path: Path) -> dict[str, Any]:
    options = _with_underscores(_parse(_text_of(path)))
    for key in {*PATH_OPTIONS, "scheduler"} & options.keys():
        options[key] = _located(options[key], path.parent)
    Settings.of(options)
    return options


def _text_of(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError("It is larger than 1 MB. Give a TOML file of options.")
    try:
        text = content.decode("utf-16" if content.startswith(_UTF_16_MARKS) else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("It is not Unicode text. Save it as TOML in UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        if not place:
            raise InputError(f"It is not valid TOML: {error}. Correct it.") from None
        line = text.split("\n")[int(place[1]) - 1]
        advice = next((advice for slip, advice in _SLIPS.items() if slip in line), "Correct it.")
        raise InputError(f"It is not valid TOML: {error}, in {redacted(line)[:80]!r}. {advice}") from None


def _with_underscores(table: dict[str, Any]) -> dict[str, Any]:
    """Return `table` with its keys, and those of the tables in it, spelt as in Python."""
    renamed: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name in renamed:
            raise InputError(f"{key} is given twice, with hyphens and with underscores. Keep one.")
        renamed[name] = _with_underscores(value) if name in TABLES and isinstance(value, dict) else value
    return renamed


def _located(value: Any, folder: Path) -> Any:
    """Return `value` with each name of a file in `folder` as that file's path, wherever the command is run."""
    if isinstance(value, list):
        return [_located(each, folder) for each in value]
    if not isinstance(value, str) or not value:
        return value
    if re.search(r"[\x00-\x1f]", value):
        raise InputError(f"TOML took a backslash in {redacted(value)!r} for an escape. {_BACKSLASH_ADVICE}")
    return str(folder / value) if os.path.exists(folder / value) else value
