"""A file's bytes, unpacked within a size limit."""

from __future__ import annotations

import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path

_LIMIT_VARIABLE = "MPHASE_MAX_FILE_MB"


class TooLargeError(ValueError):
    pass


def size_limit() -> int:
    return int(float(os.environ.get(_LIMIT_VARIABLE, 1000)) * 1e6)


def check_size(size: int, path: Path) -> None:
    if size > size_limit():
        raise TooLargeError(
            f"{path} holds more than the limit of {size_limit() / 1e6:,g} MB, unpacked. "
            f"Split it, or raise the limit with the environment variable {_LIMIT_VARIABLE}."
        )


def _gunzip(data: bytes, path: Path) -> bytes:
    # The stated size may lie, and is junk in a cut file, so it only says when to count before keeping.
    stated = int.from_bytes(data[-4:], "little")
    if stated > size_limit() or len(data) * 1100 > 2**32:
        with gzip.open(io.BytesIO(data)) as stream:
            check_size(stream.seek(size_limit() + 1), path)
    with gzip.open(io.BytesIO(data)) as stream:
        unpacked = b"".join(iter(lambda: stream.read(1 << 24) if stream.tell() <= size_limit() else b"", b""))
    check_size(len(unpacked), path)
    return unpacked


def unpack(path: Path) -> tuple[bytes, str]:
    """The content, and the name that it has inside its archive. A workbook stays packed."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name one file in it.")
    check_size(path.stat().st_size, path)
    data, name = path.read_bytes(), path.name
    try:
        for _ in range(2):
            if data.startswith(b"\x1f\x8b"):
                data = _gunzip(data, path)
            elif data.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                check_size(sum(member.file_size for member in archive.infolist()), path)
                if "xl/workbook.xml" in archive.namelist():
                    break
                names = [name for name in archive.namelist() if name[-1] != "/" and Path(name).name[0] != "."]
                if len(names) != 1:
                    raise ValueError(f"{path} holds {len(names)} files, not one. Unzip it and pass the folder.")
                data, name = archive.read(names[0]), names[0]
    except (
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        OSError,
        OverflowError,
        IndexError,
        lzma.LZMAError,
    ) as error:
        raise ValueError(f"{path} is a damaged or encrypted archive ({error}). Download it again.") from error
    return data, name
