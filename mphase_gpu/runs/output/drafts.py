"""A stock's next folder, built under a hidden name. What does not change is shared with the last, not copied."""

from __future__ import annotations

import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...support.files import partial_path
from .ownership import checksum

# Bytes that belong at the end of a shared file wait under this name, its size and its own name. They go there
# only once the draft is in place, so the last folder stays whole until then.
TAIL = ".tail"


def _write(path: Path, content: bytes, at: int | None = None) -> None:
    with path.open("xb" if at is None else "r+b") as file:
        file.seek(at or 0)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


class Draft:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.sizes: dict[str, int] = {}
        self.checksums: dict[str, int | None] = {}
        self.shared: set[str] = set()

    def write(self, name: str, content: bytes) -> None:
        _write(self.path / name, content)
        self.sizes[name], self.checksums[name] = len(content), zlib.crc32(content)

    def add(self, name: str) -> None:
        """A file that was put there in another way."""
        self.sizes[name], self.checksums[name] = (self.path / name).stat().st_size, checksum(self.path / name)

    def carry_over(self, source: Path, record: dict[str, Any]) -> None:
        """Those of the last folder's files that the draft lacks."""
        for name in record["files"].keys() - self.sizes.keys():
            if not self._share(source / name, record):
                shutil.copyfile(source / name, self.path / name)
                self.add(name)

    def extend(self, source: Path, record: dict[str, Any], content: bytes) -> None:
        """One of the last folder's files, with more at its end."""
        name = source.name
        # A user's backup may share the file too, and must not grow with it.
        if source.stat().st_nlink == 1 and os.access(source, os.W_OK) and self._share(source, record):
            _write(self.path / f"{TAIL}+{self.sizes[name]}+{name}", content)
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
        yield Draft(path)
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
        _write(target, content, start)
        tail.unlink(missing_ok=True)
    return is_ours
