"""An output folder's contents as the frames that a ``Market`` offers."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..links.panel import Line
from ..support.zones import zone_of
from .output.folder import Folder
from .output.stored import page_of, read_history, read_line, read_zone
from .overview import LINKS, Row, aligned, by_name, compared

_TIMES = {"last_time": "time", "since": "since", "known_since": "known_since"}
_TODAY = ["time", "phase", "probability", "since", "known_since", "volatility", "value_at_risk"]
_LINK_COLUMNS = ["stock_a", "stock_b", "correlation", "leader", "lag_rows", "p_adjusted", "beyond_market"]


def key_of(name: str, row: Row) -> Any:
    """The caller's own name for a stock, which may be a number."""
    return name if row.get("key") is None else row["key"]


def parsed_times(folder: Folder, texts: Iterable[Any], rows: list[Row]) -> pd.Index:
    """A text for each of ``rows``. Instants come in the stocks' zone if they share one."""
    texts = list(texts)
    if not all(isinstance(text, str) for text in texts):
        return pd.Index(texts)
    zones = {row["folder"]: read_zone(folder.path / row["folder"]) for row in rows}
    times = [pd.Timestamp(text) for text in texts]
    for at, row in enumerate(rows):
        if zone := zones[row["folder"]]:
            times[at] = times[at].tz_convert(zone_of(zone)) if times[at].tz else times[at].tz_localize(zone_of(zone))
    return pd.Index(times)


def today(folder: Folder, decoded: dict[Any, Row]) -> pd.DataFrame:
    rows = list(decoded.values())
    columns: dict[str, Any] = {
        name: parsed_times(folder, (row[part] for row in rows), rows) for part, name in _TIMES.items()
    }
    columns["phase"] = np.array([row["last_phase"] for row in rows], np.int64)
    columns |= {
        part: np.array([row[part] for row in rows], float) for part in ("probability", "volatility", "value_at_risk")
    }
    return pd.DataFrame(columns, columns=_TODAY).set_axis(pd.Index(list(decoded), name="stock"))


def phases(line: Line) -> Any:
    return pd.arrays.IntegerArray(line.phases.astype(np.int16), line.phases < 0)


def volatile(line: Line) -> np.ndarray:
    """A stock with one phase is never volatile."""
    if line.probabilities is None or len(line.probabilities) == 1:
        return np.where(line.phases < 0, np.nan, line.phases == max(line.phases.max(), 1))
    return np.where(line.phases < 0, np.nan, line.probabilities[-1] / line.probabilities.sum(axis=0, dtype=float))


def side_by_side(series: Mapping[Any, pd.Series]) -> pd.DataFrame:
    """Every time of any stock, so that none loses rows to another."""
    kinds = {(own.index.dtype.kind, getattr(own.index, "tz", None) is None) for own in series.values()}
    if len(kinds) > 1:
        raise ValueError("The stocks' times cannot be aligned: some have a zone and some none. Give timezone=.")
    frame = pd.concat(series, axis=1, sort=True) if series else pd.DataFrame()
    return frame.rename_axis(index="time", columns="stock")


def by_time(folder: Folder, decoded: dict[Any, Row], values_of: Callable[[Line], Any]) -> pd.DataFrame:
    def series(row: Row) -> pd.Series:
        line = read_line(folder.path / row["folder"], row["is_updated"])
        index = pd.Index(line.times)
        return pd.Series(
            values_of(line), index.tz_localize("UTC").tz_convert(zone_of(line.zone)) if line.zone else index
        )

    return side_by_side({name: series(row) for name, row in decoded.items()})


def _read_table(folder: Folder, name: str, texts: list[str]) -> pd.DataFrame:
    """With the apostrophes taken off that keep a spreadsheet from running a name."""
    table = pd.read_csv(
        folder.path / name,
        dtype=dict.fromkeys(texts, str),
        keep_default_na=False,
        na_values={"group": [""], "beyond_market": [""]},
    )
    return table.assign(**{column: table[column].str.replace(r"^'(?=\s*[-=+@])", "", regex=True) for column in texts})


def groups(folder: Folder, decoded: dict[Any, Row]) -> pd.Series:
    numbers = _read_table(folder, "summary.csv", ["folder"]).drop_duplicates("folder").set_index("folder")["group"]
    found = numbers.reindex([row["folder"] for row in decoded.values()]).astype("Int64")
    return found.set_axis(pd.Index(list(decoded), name="stock"))


def links(folder: Folder, decoded: dict[Any, Row]) -> pd.DataFrame:
    if not (folder.path / LINKS).exists():
        return pd.DataFrame(columns=_LINK_COLUMNS)
    table, keys = (
        _read_table(folder, LINKS, named := ["stock_a", "stock_b", "leader"]),
        {str(key): key for key in decoded},
    )
    table = table.assign(**{column: table[column].map(lambda name: keys.get(name, name)) for column in named})
    return table.reindex(columns=_LINK_COLUMNS)


def page(folder: Folder, rows: list[Row], stock: Row | None) -> str:
    """Of a stock, or of the market. It stands alone, and so links to no other page."""
    from ..report.index_page import index_page

    rows = [row | {"page": False} for row in rows]
    if stock := stock or (rows[0] if len(rows) == 1 and "folder" in rows[0] else None):
        record = folder.record(stock["folder"]) or {}
        return page_of(read_history(folder.path / stock["folder"], record, "auto"), record)
    if not (decoded := by_name(rows)):
        return index_page(rows, decoded, None, [])
    with tempfile.TemporaryFile() as scratch:
        panel, concerns = aligned(folder, decoded, scratch, map)
        known = folder.remembered().get("links") or compared(folder, panel, decoded, map)[1]
        return index_page(rows, decoded, (panel, panel.volatile_share()["volatile_share"], known), concerns)
