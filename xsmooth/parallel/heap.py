"""Keep freed memory in the process while a task runs.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_``, which has glibc map each large array afresh
and return it when it is freed. Faulting those pages in takes a third of a fit's time.
"""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, 2**28),
    "MALLOC_TOP_PAD_": (-2, 2**26),
    "MALLOC_MMAP_THRESHOLD_": (-3, 2**25),
}
"""For each, its number for ``mallopt`` and its bytes during a task."""
_DEFAULT = 2**17

_lock = threading.Lock()
_tasks: set[object] = set()


@contextlib.contextmanager
def retained() -> Iterator[None]:
    """When the last task ends, the worker gets its own settings back, and the system its memory."""
    own = {name: os.environ.get(name, str(_DEFAULT)) for name in _SETTINGS}
    is_set = "MALLOC_TRIM_THRESHOLD_" in os.environ and all(map(str.isdigit, own.values()))
    if not is_set or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, task = ctypes.CDLL(None), object()
    with _lock:
        _tasks.add(task)
        for number, size in _SETTINGS.values():
            libc.mallopt(number, size)
    try:
        yield
    finally:
        with _lock:
            _tasks.remove(task)
            if not _tasks:
                for name, (number, _) in _SETTINGS.items():
                    libc.mallopt(number, int(own[name]))
                libc.malloc_trim(0)
