"""A stock's next folder, built under a hidden name. What does not change is shared with the last, not copied.

Nothing has to be synced to the disk: the store is, and a file that a power cut has spoiled is made again from it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from ..support.files import partial_path
from .ownership import checksum
from .result_file import ResultFile

_LARGE = 1 << 19  # bytes


class Draft:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.sizes: dict[str, int] = {}
        self.checksums: dict[str, int | None] = {}
        self.shared: set[str] = set()

    def write(self, name: str, content: bytes | memoryview) -> None:
        with (self.path / name).open("xb") as file:
            file.write(content)
        self.sizes[name] = len(content)
        self.checksums[name] = crc32(content)

    def carry_over(self, source: Path, record: ResultFile) -> None:
        """One of the last folder's files."""
        if not self._share(source, record):
            self.write(source.name, source.read_bytes())

    def extend(self, source: Path, record: ResultFile, content: bytes) -> None:
        """One of the last folder's files, with more at its end."""
        name = source.name
        # A user's backup may share the file too, and must not grow with it.
        if source.stat().st_nlink == 1 and os.access(source, os.W_OK) and self._share(source, record):
            append(source, content)
            self.sizes[name] += len(content)
            self.checksums[name] = crc32(content, self.checksums[name] or 0)
        else:
            self.write(name, source.read_bytes() + content)

    def _share(self, source: Path, record: ResultFile) -> bool:
        name = source.name
        with suppress(OSError):  # some file systems have no hard links
            if not source.is_symlink():
                os.link(source, self.path / name)
                self.shared.add(name)
        if name in self.shared:
            self.sizes[name] = record["files"][name]
            self.checksums[name] = record["checksums"][name] if "checksums" in record else checksum(source)
        return name in self.shared

    @property
    def large_files(self) -> list[str]:
        """Those that were written anew."""
        return [name for name, size in self.sizes.items() if size >= _LARGE and name not in self.shared]

    def holds_all_of(self, path: Path) -> bool:
        """Whether nothing is lost with that file, as with one that a kill has cut short."""
        if path.name not in self.sizes or path.is_symlink() or not path.is_file():
            return False
        return (self.path / path.name).read_bytes().startswith(path.read_bytes().rstrip(b"\0"))


def append(path: Path, content: bytes) -> None:
    with path.open("ab") as file:
        file.write(content)


@contextmanager
def drafted(root: Path) -> Iterator[Draft]:
    path = partial_path(root)
    try:
        path.mkdir()
        yield Draft(path)
    finally:
        shutil.rmtree(path, ignore_errors=True)
