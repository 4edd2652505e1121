"""The commands that a page or a message tells its reader to run, as they can be pasted into a shell."""

import os
import shlex
import subprocess

REVIEWED_MAP = "reviewed"
"""The name, without an extension, that the reviewed map has in a run's folder unless it is given another."""


def review(folder: str) -> str:
    return _line("roadfield", "review", folder)


def apply(folder: str, *more: str) -> str:
    return _line(
        "roadfield", "apply", folder, "--out", f"{folder.rstrip('/')}/{REVIEWED_MAP}.gpkg", "--overwrite", *more
    )


def _line(*words: str) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
