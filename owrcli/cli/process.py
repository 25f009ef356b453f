"""Settings for the whole process, which a library must leave alone but a command may choose."""

import gc
import os
import sys


def tune_process() -> None:
    """Call before numpy is imported."""
    # The stages run their own threads, on matrices too small to share out further.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, and the stages make few objects at all.
    gc.set_threshold(200_000)
    if sys.platform == "linux":
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """By default glibc returns each large array to the kernel, then faults its pages in again."""
    import ctypes

    trim_threshold, mmap_threshold = -1, -3
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 128 << 20)
