"""Telling the files that mphase wrote from a user's, which are set aside and never deleted."""

from __future__ import annotations

import os
from itertools import count
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from .result_file import ResultFile

SET_ASIDE = "set-aside"


def checksum(path: Path) -> int | None:
    """A file's checksum, or None for anything but a plain file."""
    if path.is_symlink() or not path.is_file():
        return None
    total = 0
    with path.open("rb") as file:
        while piece := file.read(1 << 20):
            total = crc32(piece, total)
    return total


def is_as_written(path: Path, record: ResultFile) -> bool:
    """Whether a file in a stock's folder is the one that its record lists. The first release listed only sizes."""
    if path.name not in record.get("files", ()) or path.is_symlink() or not path.is_file():
        return False
    if path.stat().st_size != record["files"][path.name]:
        return False
    return "checksums" not in record or checksum(path) == record["checksums"].get(path.name)


def set_aside(path: Path, root: Path, under: str = "") -> str:
    """Move ``path`` to a free name in ``root``'s folder for such things. Returns a sentence that says so."""
    for number in count(1):
        keep = root / (f"{SET_ASIDE}-{number}" if number > 1 else SET_ASIDE)
        target = keep / under / path.name
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            continue
        if not os.path.lexists(target) and not keep.is_symlink():
            break
    path.rename(target)
    return f"{path} was not as mphase wrote it, so it was moved to {target}, where it is kept."
