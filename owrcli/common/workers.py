"""Share a long log's windows out among processes, with results in order.

Workers are forked, so they inherit the work and the temporary files, and import nothing. Forking
is safe only on Linux, and only while no other thread runs, since that might hold a lock. Otherwise,
and for a few windows, threads do the work instead.
"""

import gc
import math
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from owrcli.common.parallel import THREADS, ordered_map
from owrcli.common.spool import Scratch
from owrcli.errors import OwrError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting workers costs about as much as threads lose on this many windows.
_FEWEST_TO_FORK = 3
# Python's join returns before the system has ended a thread. On a busy machine that takes a while.
_LINGERING_S = 0.5


@dataclass(frozen=True)
class _Task:
    """What a worker inherits: the function, all the items, and the files that results go back in.

    A worker that died halfway through a long message would leave the pool waiting for the rest.
    So results go through files, one for each that may be under way.
    """

    function: Callable[[Any], Any]
    items: Sequence[Any]
    slots: list[Scratch]

    def slot_of(self, number: int) -> Scratch:
        """Return the file for the result of this item."""
        return self.slots[number % len(self.slots)]


_task: _Task  # set only in a worker


def usable_cores() -> int:
    """Count the cores that this process may use, within a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def share_out(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int | None
) -> Iterator[Result]:
    """Yield `function(item)` in order. `jobs` of None asks for no processes, and a few threads.

    The function's side effects may be lost, so all that it finds must be in its result.
    """
    if jobs == 1 or len(items) == 1:
        return map(function, items)
    if jobs is None or len(items) < _FEWEST_TO_FORK or not _can_fork():
        return ordered_map(function, items, min(jobs or THREADS, THREADS))
    return _in_processes(function, items, min(jobs, len(items)))


def _can_fork() -> bool:
    """Return whether this is Linux, and no other thread runs once those that are ending have gone.

    Libraries start threads that Python does not know of, so the system is asked.
    """
    deadline_s = time.monotonic() + _LINGERING_S
    with suppress(OSError):
        while sys.platform == "linux" and time.monotonic() < deadline_s:
            if len(list(Path("/proc/self/task").iterdir())) == 1:
                return True
            time.sleep(0.001)
    return False


def _in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int
) -> Iterator[Result]:
    """Yield `function(item)` in order, from `jobs` forked workers that keep a few items ahead."""
    import multiprocessing  # only long logs pay for the import
    from concurrent.futures import ProcessPoolExecutor

    ahead = 2 * jobs
    task = _Task(function, items, slots=[Scratch() for _ in range(ahead)])
    other_children = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        max_workers=jobs,
        mp_context=multiprocessing.get_context("fork"),
        initializer=_start_worker,
        initargs=(task,),
    )
    pending: deque[Future[list[int]]] = deque()
    try:
        for number in range(min(ahead, len(items))):
            pending.append(pool.submit(_work, number))
        for number in range(len(items)):
            result = task.slot_of(number).load(0, pending[0].result())
            pending.popleft()  # only now, so that its worker is killed if the wait is cut short
            if number + ahead < len(items):  # the next item that uses this slot
                pending.append(pool.submit(_work, number + ahead))
            yield result
            del result  # so that it is not still in memory while the next is fetched
    except BrokenExecutor:
        raise OwrError(
            "A worker process died, perhaps for lack of memory. Try again with fewer --jobs."
        ) from None
    except OSError as error:
        raise OwrError(f"Cannot start a worker: {error.strerror}. Try --jobs 1.") from error
    finally:
        if pending:
            for worker in set(multiprocessing.active_children()) - other_children:
                worker.kill()
        pool.shutdown(cancel_futures=True)


def _start_worker(task: _Task) -> None:
    """Set a worker up. Ctrl-C is left to its parent, and if that is killed, the worker follows."""
    import multiprocessing

    global _task
    _task = task
    gc.freeze()  # the parent's garbage may own its files
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=follow_parent, daemon=True).start()


def _work(number: int) -> list[int]:
    """Work on one item, and leave the result in its slot. Returns the sizes of its parts."""
    return _task.slot_of(number).store(_task.function(_task.items[number]), 0)
