"""Writing a file whole or not at all, and without filling the system's cache."""

from __future__ import annotations

import io
import os
import secrets
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PARTIAL = ".partial-"
_BYTES_AT_ONCE = 1 << 20
_PARTS_IN_FLIGHT = 3  # the disk has taken any earlier one by then


def partial_path(folder: Path) -> Path:
    return folder / f"{PARTIAL}{secrets.token_hex(8)}"


@contextmanager
def atomic_write(path: str | os.PathLike[str], sync: bool = True) -> Iterator[BinaryIO]:
    """A file that can be made again need not ``sync``, which waits for the disk."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    partial = partial_path(target.parent)
    try:
        with partial.open("xb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _uncache(file: BinaryIO, start: int, stop: int) -> None:
    """Ask the system to write those bytes out, and to free the memory of what it has written out by now.

    A file that is not read soon would only push others out of the cache. And on a virtual machine, writing to pages
    that were just freed can be five times as quick as to fresh ones.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), start, stop - start, os.POSIX_FADV_DONTNEED)


def _uncache_whole(path: Path, waits: bool = False) -> None:
    """The last page stays, since more may be added."""
    with suppress(OSError), path.open("rb", buffering=0) as file:
        if waits:
            os.fsync(file.fileno())
        _uncache(file, 0, file.seek(0, os.SEEK_END) - 1)


def write_out(paths: Sequence[Path]) -> None:
    """Send the files to the disk and free their memory. It waits for the last alone, and promises nothing."""
    for path in paths:
        _uncache_whole(path, waits=path == paths[-1])
    for path in paths[:-1]:
        _uncache_whole(path)


class UncachedWriter(io.BufferedWriter):
    """A file whose large parts leave the cache while it is written. Small ones stay, since they say what is where."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w"))
        self._large_parts = deque[tuple[int, int]](maxlen=_PARTS_IN_FLIGHT)

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        if len(view) < _BYTES_AT_ONCE:
            return super().write(view)
        self._large_parts.append((self.tell(), self.tell() + len(view)))
        for start in range(0, len(view), _BYTES_AT_ONCE):
            super().write(view[start : start + _BYTES_AT_ONCE])
            for part in self._large_parts:
                _uncache(self, *part)
        return len(view)
