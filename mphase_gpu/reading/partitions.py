"""Stores whose folders are named key=value, as pandas, Polars, DuckDB and Spark write them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from .meanings.names import TIME_ROLES, plain, role_of

_KEY = re.compile(r"([^=]+)=.*")
_PERIODS = ("year", "yr", "yyyy", "quarter", "month", "mm", "yearmonth", "ym", "week", "dd", "hour", "minute")


def is_store(path: Path) -> bool:
    return path.is_dir() and any(_KEY.fullmatch(each.name) and each.is_dir() for each in path.iterdir())


@lru_cache(maxsize=4096)
def _keys(folder: Path) -> dict[str, str]:
    named: list[str] = []
    while _KEY.fullmatch(folder.name):
        named = [folder.name, *named]
        folder = folder.parent
    if not named:
        return {}
    import pyarrow as pa
    from pyarrow import dataset

    # As text, or the ticker 000001 would become 1.
    schema = pa.schema((key, pa.string()) for key in dict.fromkeys(name.partition("=")[0] for name in named))
    keys = dataset.get_partition_keys(dataset.HivePartitioning(schema).parse("/".join(["", *named, ""])))
    return {key: keys[key] for key in schema.names if keys.get(key) is not None}


def _is_of_time(key: str, value: str) -> bool:
    return role_of(key) in TIME_ROLES or plain(key) in _PERIODS or re.match(r"\d{4}-\d\d", value) is not None


def symbol_key(path: Path) -> str | None:
    keys = _keys(path.absolute().parent)
    return next((value for key, value in keys.items() if role_of(key) == "symbol"), None)


def other_keys(path: Path) -> tuple[str, ...]:
    """The values that are neither a time nor known to be the symbol, from the outermost folder in."""
    keys = _keys(path.absolute().parent).items()
    return tuple(value for key, value in keys if role_of(key) != "symbol" and not _is_of_time(key, value))


def day_key(path: Path) -> str | None:
    keys = {plain(key): value for key, value in _keys(path.absolute().parent).items() if _is_of_time(key, value)}
    if {"year", "month", "day"} <= set(keys):
        return "-".join(keys[part] for part in ("year", "month", "day"))
    whole = (re.fullmatch(r"(\d{4}-?\d\d-?\d\d)(?:[ T]00:00:00[.0]*Z?)?", value) for value in keys.values())
    return next((match[1] for match in whole if match), None)


def by_symbol_key(files: Sequence[Path]) -> dict[str, list[Path]]:
    """Each symbol's own files; empty unless the folders name a symbol for every one."""
    by_symbol = defaultdict[str, list[Path]](list)
    for path in files:
        if (symbol := symbol_key(path)) is None:
            return {}
        by_symbol[symbol].append(path)
    return dict(sorted(by_symbol.items()))
