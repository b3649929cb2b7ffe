"""Advice to Linux on a mapped file that is not in its cache.

Unadvised, it reads far around each page that is touched, so a night would read whole histories for their last rows.
"""

from __future__ import annotations

import ctypes
import mmap
import sys

import numpy as np
import pyarrow as pa

_MOST_FETCHED = 1 << 17  # bytes; Linux may ignore the rest of a longer request

if sys.platform == "linux":  # Python's own mmap can advise, but holds a descriptor open for each file
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int


def read_on_demand(mapped: pa.Buffer) -> None:
    """Only the pages that are touched or fetched are to be read."""
    if sys.platform == "linux":
        _madvise(mapped.address, mapped.size, mmap.MADV_RANDOM)


def fetch(values: np.ndarray) -> np.ndarray:
    """Begin to read the pages of a flat array, and do not wait."""
    if sys.platform == "linux":
        stop = (start := values.ctypes.data) + values.nbytes
        for address in range(start - start % mmap.PAGESIZE, stop, _MOST_FETCHED):
            _madvise(address, min(_MOST_FETCHED, stop - address), mmap.MADV_WILLNEED)
    return values
