"""Messages in their reader's terms: flags for a shell, argument names for Python.

Every message in Roadfield is written with flags, such as `--road-width`. The public functions translate them.
"""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from energies.errors import InputError
from roadfield.options import Options

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_OWN_ARGUMENTS = ("map", "out", "config", "old", "cell", "districts", "buffer", "min_confidence", "plane", "format")
_ARGUMENTS = {*Options.__annotations__, *_OWN_ARGUMENTS}
_SWITCHES = {
    "overwrite": "overwrite=True",
    "exist_ok": "exist_ok=True",
    "partitioned": "partitioned=True",
    "no_cautious": "cautious=False",
    "no_find_clouds": "find_clouds=False",
    "reviewed_only": "reviewed_only=True",
    "revert": "revert()",
    "split": "split=True",
    "no_move": "move=False",
}
# A flag may be followed by an example of its value: a whole number, a CRS code, a format or roles of bands.
_FLAG = re.compile(
    r"(?<![\w/.-])--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w/])"
    r"(?: (?P<value>\d+(?![,.]?\d)|EPSG:\d+|maproulette|[a-z]+=\d+(?:,[a-z]+=\d+)*))?"
)

_in_shell = ContextVar("in_shell", default=False)


@contextmanager
def keeping_flags() -> Iterator[None]:
    """Leave the flags in messages as they are, for the command line."""
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


def for_caller(message: str) -> str:
    """Return `message` with Roadfield's flags as Python arguments, unless the command line is the caller."""
    return message if _in_shell.get() else _FLAG.sub(_as_argument, message)


def names_arguments(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Make the `InputError`s of a public function name Python arguments in place of flags."""

    @functools.wraps(function)
    def translating(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        try:
            return function(*args, **kwargs)
        except InputError as error:
            error.args = (for_caller(str(error)),)
            raise

    return translating


def _as_argument(match: re.Match[str]) -> str:
    name = match["flag"].replace("-", "_")
    value = match["value"]
    if name in _SWITCHES:
        return f"`{_SWITCHES[name]}`" + (f" {value}" if value else "")
    if name not in _ARGUMENTS:
        return match[0]
    if value is None:
        return f"`{name}`"
    return f"`{name}={value}`" if value.isdigit() else f'`{name}="{value}"`'
