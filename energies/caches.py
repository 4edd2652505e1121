"""Where this machine keeps what is slow to get again."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    """Return the folder of one kind of thing. It may not exist yet."""
    base = os.environ.get("ROADFIELD_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "roadfield")
    return Path(base).expanduser() / name
