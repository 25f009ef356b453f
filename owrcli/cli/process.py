"""Settings for the whole process, which a library must leave alone but a command may choose."""

import gc
import os
import sys

# The numbers of mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def tune_process() -> None:
    """Call before numpy is imported."""
    # The stages run their own threads, on matrices too small to share out further.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's allocator would start a thread, and workers are not forked while another one runs.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    # Imports make many objects and no garbage, and the stages make few objects at all.
    gc.set_threshold(200_000)
    if sys.platform == "linux":
        _reuse_freed_memory()


def keep_pandas_out() -> None:
    """Arrow imports pandas wherever it is installed, at 0.1 s and 30 MB. No command needs it."""
    sys.meta_path.insert(0, _WithoutPandas())


class _WithoutPandas:
    def find_spec(self, name: str, _path: object = None, _target: object = None, /) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("owr's commands run without pandas", name=name)


def _reuse_freed_memory() -> None:
    """Put numpy, Arrow and all threads on one heap that keeps what is freed.

    By default each has its own, and glibc returns large arrays to the kernel only to fault their
    pages in again. docs/results.md has what one heap saves.
    """
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_ARENA_MAX, 1)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
