"""Waiting for several files at once."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

THREADS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the results in order. The first item goes alone, so that a dead server is waited for only once."""
    results = [function(item) for item in items[:1]]
    pool = ThreadPoolExecutor(THREADS)
    try:
        return results + list(pool.map(function, items[1:]))
    finally:
        pool.shutdown(cancel_futures=True)
