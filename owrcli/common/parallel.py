"""An ordered map over threads. numpy and Arrow release the interpreter lock while they work."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import repeat
from typing import TypeVar, cast

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a window in memory, and the interpreter lock limits what more would gain.
THREADS = min(2, os.cpu_count() or 1)
# Making items and using them both go in bursts, which this many in hand even out.
_READ_AHEAD = 3


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, making the next few on another thread while the caller uses this one."""
    remaining = iter(items)
    end = object()

    def next_item(_: None) -> object:
        return next(remaining, end)

    for item in ordered_map(next_item, repeat(None), threads=1, ahead=_READ_AHEAD):
        if item is end:
            return
        yield cast(Item, item)


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int = THREADS,
    ahead: int | None = None,
) -> Iterator[Result]:
    """Yield `function(item)` in order, working only a few items ahead so memory stays flat.

    That is one for each thread, unless `ahead` says how many.
    """
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    wait = True
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (ahead or threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except GeneratorExit:
        # The collector may close an abandoned map on any thread, even one that is just starting.
        # Joining threads from there can deadlock.
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)
