"""The entry point: settings that suit a process of xcd's own, and no library should impose."""

import ctypes
import gc
import platform

from xcd._cli.main import main
from xcd._cli.running import MMAP_THRESHOLD, TRIM_THRESHOLD

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def run() -> None:
    # Importing xarray and Dask makes a million objects, which the collector would keep revisiting.
    gc.set_threshold(50_000, 20)
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, MMAP_THRESHOLD)
        libc.mallopt(_M_TRIM_THRESHOLD, TRIM_THRESHOLD)
        libc.mallopt(_M_ARENA_MAX, 1)  # so that threads reuse each other's
    try:
        main()
    finally:
        gc.freeze()  # spares a last collection on the way out
