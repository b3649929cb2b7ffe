"""Telling a file's format by its content."""

from __future__ import annotations

import re
from pathlib import Path

from ..grid import Grid, NoRowsError
from ..options import ReadOptions, option
from .columnar import from_columnar
from .documents import from_json
from .encodings import as_utf8
from .source import unpack
from .text import from_text
from .workbook import from_workbook

_PACKING = (".gz", ".zip", ".zst")
_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".xlsx", ".feather", ".arrow", ".json", ".jsonl")
SUFFIXES = _TABLES + _PACKING
_SMALL_JSON = 100_000  # bytes


def stem(path: Path) -> str:
    packed = path.suffix.lower() in _PACKING and Path(path.stem).suffix.lower() in _TABLES
    return Path(path.stem).stem if packed else path.stem


def is_table_file(path: Path) -> bool:
    """Whether a file in a folder is a table. JSON is as often a setting or a note, so a small one is looked at."""
    if path.suffix.lower() not in SUFFIXES or path.name.startswith((".", "~$")) or path.is_dir():
        return False
    try:
        return (
            path.suffix.lower() != ".json"
            or path.stat().st_size > _SMALL_JSON
            or len(read_grid(path, ReadOptions()).lines) > 9
        )
    except (ValueError, OSError):
        return False


def _from_bytes(data: bytes, path: Path, options: ReadOptions) -> Grid:
    if data.startswith((b"PAR1", b"ARROW1")):
        return from_columnar(data, path)
    if data.startswith(b"PK\x03\x04"):
        return from_workbook(data, path)
    data, guessed = as_utf8(data, path, options.encoding)
    if not re.search(rb"\S", data):
        raise ValueError(f"{path} is empty.")
    is_json = re.match(rb'\s*(\{\s*["}]|\[\s*[]{[])', data)
    grid = from_json(data, path) if is_json else from_text(data, path, options)
    if guessed:
        grid.doubt = f"The file is not UTF-8, and was read as {guessed}. For another: {option('encoding', 'NAME')}."
        grid.note(grid.doubt)
    return grid


def read_grid(path: Path, options: ReadOptions) -> Grid:
    data, inner_name = unpack(path)
    grid = _from_bytes(data, path, options)
    grid.inner_name = inner_name
    if not len(grid.lines) or not grid.columns:
        raise NoRowsError(f"{path} has no rows of data. {grid.doubt}".strip())
    if given := options.column_names:
        if len(given) > len(grid.columns):
            raise ValueError(f"{len(given)} names were given, but {path} has {len(grid.columns)} columns.")
        grid.names = given + [""] * (len(grid.columns) - len(given))
        grid.symbols = None
    return grid
