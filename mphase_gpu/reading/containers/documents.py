"""JSON, in which the table may lie at any depth: as rows, as columns, or keyed by date or by symbol."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cells.zones import zone_in_name
from ..grid import TEXT, Grid, is_value
from .source import check_size

_Table = dict[str, list[Any]]  # by column; a name that starts with _UNNAMED is a mere position
_UNNAMED = "\0"
_ZONE = re.compile(rb'(?i)time_?zone(?:_?name)?"\s*:\s*"([a-z]+/[\w/]+)"')


def _is_cell(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """One level down, as in {"mid": {"o": 1.3}}."""
    inner = [(key, value) for key, value in row.items() if isinstance(value, dict)]
    plain = {key: value for key, value in row.items() if _is_cell(value)}
    return plain | {
        f"{key} {name}" if len(inner) > 1 else name: cell
        for key, cells in inner
        for name, cell in cells.items()
        if _is_cell(cell)
    }


def _of_rows(rows: list[Any], path: Path) -> _Table:
    named = [
        _flat(row) if isinstance(row, dict) else {f"{_UNNAMED}{at}": cell for at, cell in enumerate(row)}
        for row in rows
    ]
    names = dict.fromkeys(name for row in named for name in row)
    check_size(8 * len(names) * len(rows), path)
    return {name: [row.get(name) for row in named] for name in names}


def _arrays(node: Any, name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Every list of cells below ``node``, under its own key."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _arrays(value, key)
    elif isinstance(node, list) and len(node) == 1 and isinstance(node[0], dict):
        yield from _arrays(node[0], name)
    elif isinstance(node, list) and all(map(_is_cell, node)):
        yield name, node


def _tables(node: Any, path: Path) -> Iterator[_Table]:
    if _is_cell(node) or not node:
        return
    members = list(node.values()) if isinstance(node, dict) else node
    if isinstance(node, list) and len(node) > 1 and not any(map(_is_cell, node)):
        yield _of_rows(node, path)
        return
    if isinstance(node, dict):
        if (
            isinstance(node.get("data"), list)
            and isinstance(node.get("columns"), list)
            and not any(map(_is_cell, node["data"]))
        ):
            table = dict(zip(map(str, node["columns"]), _of_rows(node["data"], path).values(), strict=False))
            yield ({"time": node["index"]} if "index" in node else {}) | table
            return
        if all(isinstance(member, dict) for member in members):
            if all(map(is_value, node)) and all(map(_is_cell, members[0].values())):
                yield {"time": list(node)} | _of_rows(members, path)
            elif members[0] and all(map(is_value, members[0])) and all(map(_is_cell, members[0].values())):
                yield {"time": list(members[0])} | {
                    name: [cells.get(key) for key in members[0]] for name, cells in node.items()
                }
        if all(isinstance(member, list) and member and not any(map(_is_cell, member)) for member in members) and (
            len(node) > 1 or next(iter(node)).isupper()
        ):
            rows = _of_rows([row for member in members for row in member], path)
            yield rows | {"symbol": [symbol for symbol, member in node.items() for _ in member]}
        arrays = dict(_arrays(node))
        longest = max(map(len, arrays.values()), default=0)
        yield {name: cells for name, cells in arrays.items() if len(cells) == longest}
    for member in members:
        yield from _tables(member, path)


def from_json(data: bytes, path: Path) -> Grid:
    try:
        try:
            document = json.loads(data, parse_float=str)
        except json.JSONDecodeError:
            document = [json.loads(line, parse_float=str) for line in data.splitlines() if line.strip()]
        tables = [
            table for table in _tables(document, path) if len(table) > 1 and len({*map(len, table.values())}) == 1
        ]
    except (json.JSONDecodeError, RecursionError, TypeError) as error:
        raise ValueError(f"{path} is damaged JSON ({error}). It may be cut short.") from error
    table = max(tables, key=lambda each: sum(map(len, each.values())), default={})
    if not table or len(next(iter(table.values()))) < 2:
        raise ValueError(
            f"{path} holds JSON with no table: {data[:80].decode(errors='ignore')!r}. The download may have failed."
        )
    columns = [
        pd.Series(["" if cell is None else str(cell).strip() for cell in cells], dtype=TEXT) for cells in table.values()
    ]
    names = None if next(iter(table)).startswith(_UNNAMED) else list(table)
    zone = zone_in_name(match[1].decode()) if (match := _ZONE.search(data.replace(b"\\/", b"/"))) else None
    return Grid(path, names, columns, np.arange(len(columns[0])) + 1, unit="row", has_points=True, exchange_zone=zone)
