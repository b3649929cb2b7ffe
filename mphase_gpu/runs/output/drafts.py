"""A stock's next folder, built under a hidden name. What does not change is shared with the last, not copied."""

from __future__ import annotations

import os
import shutil
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ...support.files import partial_path
from .ownership import checksum

# Bytes that belong at the end of a shared file wait under this name, its size and its own name. They go there
# only once the draft is in place, so the last folder stays whole until then.
TAIL = ".tail"
_LARGE = 1 << 18  # bytes


def _sync(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def _write_at(path: Path, content: bytes, start: int) -> None:
    with path.open("r+b") as file:
        file.seek(start)
        file.write(content)
    _sync(path)


class Draft:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.sizes: dict[str, int] = {}
        self.checksums: dict[str, int | None] = {}
        self.shared: set[str] = set()
        self._disk, self._syncing, self._unsynced = ThreadPoolExecutor(1), list[Future[None]](), list[Path]()

    def write(self, name: str, content: bytes | memoryview) -> None:
        self._put(name, content)
        self.sizes[name], self.checksums[name] = len(content), zlib.crc32(content)

    def _put(self, name: str, content: bytes | memoryview) -> None:
        """A large file goes to the disk while the next is made. Small ones are quicker all together."""
        with (path := self.path / name).open("xb") as file:
            file.write(content)
        if len(content) > _LARGE:
            self._syncing.append(self._disk.submit(_sync, path))
        else:
            self._unsynced.append(path)

    def finish(self) -> None:
        """Waits until all is on the disk."""
        for path in self._unsynced:
            _sync(path)
        for syncing in self._syncing:
            syncing.result()

    def close(self) -> None:
        self._disk.shutdown(cancel_futures=True)

    def carry_over(self, source: Path, record: dict[str, Any]) -> None:
        """Those of the last folder's files that the draft lacks."""
        for name in record["files"].keys() - self.sizes.keys():
            if not self._share(source / name, record):
                self.write(name, (source / name).read_bytes())

    def extend(self, source: Path, record: dict[str, Any], content: bytes) -> None:
        """One of the last folder's files, with more at its end."""
        name = source.name
        # A user's backup may share the file too, and must not grow with it.
        if source.stat().st_nlink == 1 and os.access(source, os.W_OK) and self._share(source, record):
            self._put(f"{TAIL}+{self.sizes[name]}+{name}", content)
            self.sizes[name] += len(content)
            self.checksums[name] = zlib.crc32(content, self.checksums[name] or 0)
        else:
            self.write(name, source.read_bytes() + content)

    def _share(self, source: Path, record: dict[str, Any]) -> bool:
        """The recorded checksum is kept, so a file that a user has edited still counts as theirs."""
        name = source.name
        with suppress(OSError):  # some file systems have no hard links
            if not source.is_symlink():
                os.link(source, self.path / name)
                self.shared.add(name)
        if name in self.shared:
            self.sizes[name] = record["files"][name]
            self.checksums[name] = record["checksums"][name] if "checksums" in record else checksum(source)
        return name in self.shared


@contextmanager
def drafted(root: Path) -> Iterator[Draft]:
    path = partial_path(root)
    try:
        path.mkdir()
        with closing(Draft(path)) as draft:
            yield draft
    finally:
        shutil.rmtree(path, ignore_errors=True)


def append_tail(tail: Path) -> bool:
    """Any part of it may be there already. False if the file was edited meanwhile, and so is left alone."""
    _, size, name = tail.name.split("+", 2)
    target, start, content = tail.with_name(name), int(size), tail.read_bytes()
    if not target.is_file() or target.stat().st_size < start:
        return False
    with target.open("rb") as file:
        file.seek(start)
        written = file.read().rstrip(b"\0")  # what a power cut can leave
    if is_ours := content.startswith(written):
        _write_at(target, content, start)
        tail.unlink(missing_ok=True)
    return is_ours
