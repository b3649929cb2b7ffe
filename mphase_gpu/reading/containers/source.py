"""A file's bytes, unpacked within a size limit."""

from __future__ import annotations

import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

_LIMIT_VARIABLE = "MPHASE_MAX_FILE_MB"
_UNCOUNTED = 1 << 27  # bytes
_ZSTANDARD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or one to skip
_DATABASES = {
    b"SQLite format 3\0": ("a SQLite database", "sqlite3 -header -csv {} 'SELECT * FROM bars' > bars.csv"),
    rb".{8}DUCK.\0": ("a DuckDB database", "duckdb {} \"COPY bars TO 'bars.parquet'\""),
    b"\x89HDF\r\n": ("an HDF5 file", "pandas.read_hdf('{}', KEY).to_parquet('bars.parquet')"),
}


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


def _inflated(opened: Callable[[], Any], path: Path) -> bytes:
    """A stated size may lie, and in a file of many members is that of the last. So a large one is counted first."""
    with opened() as stream:
        if len(first := stream.read(min(_UNCOUNTED, size_limit()) + 1)) <= min(_UNCOUNTED, size_limit()):
            return first
        size = len(first)
        del first
        while size <= size_limit() and (piece := stream.read(1 << 22)):
            size += len(piece)
    check_size(size, path)
    with opened() as stream:
        return stream.read(size)


def _gzip(data: bytes) -> gzip.GzipFile:
    return gzip.open(io.BytesIO(data))


def _refuse_database(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(16)
    for mark, (kind, export) in _DATABASES.items():
        if re.match(mark, head, re.DOTALL):
            raise ValueError(f"{path} is {kind}, which is not read. Export the table first: {export.format(path.name)}")


def unpack(path: Path) -> tuple[bytes, str]:
    """The content, and the name that it has inside its archive. A workbook stays packed."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name one file in it.")
    if path.is_file():
        _refuse_database(path)
    check_size(path.stat().st_size, path)
    data = path.read_bytes()
    name = path.name
    try:
        for _ in range(2):
            if data.startswith(b"\x1f\x8b"):
                data = _inflated(partial(_gzip, data), path)
            elif _ZSTANDARD.match(data):
                data = _inflated(partial(pa.input_stream, pa.py_buffer(data), "zstd"), path)
            elif data.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                check_size(sum(member.file_size for member in archive.infolist()), path)
                if "xl/workbook.xml" in archive.namelist():
                    break
                names = [name for name in archive.namelist() if name[-1] != "/" and Path(name).name[0] != "."]
                if len(names) != 1:
                    raise ValueError(f"{path} holds {len(names)} files, not one. Unzip it and pass the folder.")
                data = archive.read(names[0])
                name = names[0]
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
