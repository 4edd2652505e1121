"""Who is looking at what, so that pages hand out different changes."""

import time
from typing import NamedTuple

# A page that has not been heard of for so long has been closed.
_SILENCE_SECONDS = 10.0


class _Visit(NamedTuple):
    reviewer: str
    group: str
    began: float
    heard: float


class Team:
    def __init__(self) -> None:
        self._visits: dict[str, _Visit] = {}

    def others(self, page: str, reviewer: str, group: str) -> tuple[dict[str, str], bool]:
        """Note that a page shows a group of changes.

        Returns the reviewer at each group that another page shows, and whether one of those came to this group first.
        """
        now = time.monotonic()
        earlier = self._visits.pop(page, None)
        own = _Visit(reviewer, group, earlier.began if earlier and earlier.group == group else now, now)
        others = {name: visit for name, visit in self._visits.items() if now - visit.heard < _SILENCE_SECONDS}
        self._visits = others | {page: own}
        visits = [visit for visit in others.values() if visit.group]
        return {visit.group: visit.reviewer for visit in visits}, any(
            visit.group == group and visit.began <= own.began for visit in visits
        )
