"""The files that describe a whole output folder."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import pandas as pd

from ..links.panel import Line, Mapper, Panel, align
from ..support.files import PARTIAL
from ..support.host import serial_blas
from .output.folder import PAGE, VERSION, Folder
from .output.stored import read_history, read_line, read_returns, today_of
from .output.tables import plain_csv, table_csv, time_texts, write_table

_COLUMNS = [
    *("name", "status", "error", "rows", "rows_dropped", "columns", "phases", "switches", "volatile_share"),
    *("last_phase", "first_time", "last_time", "group", "warnings", "backend", "folder", "input"),
    *("probability", "since", "known_since", "volatility", "value_at_risk"),
]
_FOLLOWING = ("phases.parquet", "volatile_share.csv", "index.html")
LINKS = "links.csv"
Row = dict[str, Any]


def _summary(folder: Folder, name: str, record: dict[str, Any]) -> Row:
    """An earlier release's says nothing of the last row."""
    if "since" in record["summary"]:
        return record["summary"]
    return record["summary"] | today_of(read_history(folder.path / name, record, "numpy"))


def summary_rows(folder: Folder) -> list[Row]:
    """Every stock in the folder, earlier runs' too, so that adding stocks loses none from the summary."""
    rows = {
        name: {
            "name": record["name"],
            "status": "ok",
            "error": "",
            **_summary(folder, name, record),
            "folder": name,
            "concerns": (
                concerns := list(dict.fromkeys(record["warnings"] + record.get("update", {}).get("warnings", [])))
            ),
            "warnings": " ".join(concerns),
            "input": " ".join(file for file, _ in record["input"]["files"]),
            "page": PAGE in record["files"],
            "is_updated": "online" in record,
            "key": record.get("key"),
        }
        for name, record in folder.records().items()
    }
    for name, trouble in folder.remembered().get("troubles", {}).items():
        # A stock that could not be updated keeps its place, as of its last row.
        told = {part: trouble[part] for part in ("name", "status", "error")}
        rows[name] = rows.get(name, {"input": trouble["input"], "key": trouble.get("key")}) | told
    return [rows[name] for name in sorted(rows)]


def by_name(rows: list[Row]) -> dict[str, Row]:
    """The stocks that have a result, by their folders if two share a name."""
    decoded = [row for row in rows if "folder" in row]
    part = "name" if len({row["name"] for row in decoded}) == len(decoded) else "folder"
    return {row[part]: row for row in decoded}


@contextmanager
def _thread_pool(threads: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads)
    try:
        with serial_blas():
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def write_overview(folder: Folder, test_links: bool, threads: int) -> list[str]:
    """Returns warnings. ``threads`` may take the cores that the workers have left idle."""
    rows, known = summary_rows(folder), folder.remembered().get("links")
    if test_links or not (folder.path / LINKS).exists() or (known or {}).get("all") != len(by_name(rows)):
        known = None
        folder.remember(links=None)
    moved = [sentence for stale in _FOLLOWING + (LINKS,) * (not known) for sentence in folder.put(stale, None)]
    try:
        warnings = _write_across_stocks(folder, rows, known, threads) if len(rows) > 1 else []
    finally:
        moved += folder.write("summary.csv", table_csv(pd.DataFrame(rows, columns=_COLUMNS, dtype=object)))
    return moved + warnings


def _write_aligned(folder: Folder, panel: Panel, share: pd.DataFrame) -> None:
    folder.write("phases.parquet", lambda file: panel.write_parquet(file, VERSION))
    columns = {name: share[name].to_numpy() for name in share}
    folder.write("volatile_share.csv", plain_csv({"time": time_texts(share.index)} | columns))


def aligned(
    folder: Folder, decoded: dict[str, Row], scratch: IO[bytes], each: Mapper, for_links: bool = True
) -> tuple[Panel, list[str]]:
    def line_of(name: str) -> Line:
        return read_line(folder.path / decoded[name]["folder"], decoded[name]["is_updated"], for_links)

    return align(list(decoded), line_of, scratch, each)


def compared(
    folder: Folder, panel: Panel, decoded: dict[str, Row], each: Mapper
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The links, and what a page says of them."""
    from ..links.comparison import compare
    from ..links.digest import digest
    from ..report.findings import moment

    links = compare(
        panel, each, lambda name: read_returns(folder.path / decoded[name]["folder"], decoded[name]["is_updated"])
    )
    return links.edges, digest(links, moment(panel.times[-1], panel.times)) | {"all": len(decoded)}


def _write_across_stocks(folder: Folder, rows: list[Row], links: dict[str, Any] | None, threads: int) -> list[str]:
    from ..report.index_page import index_page

    decoded = by_name(rows)
    with tempfile.TemporaryFile(prefix=PARTIAL, dir=folder.path) as scratch, _thread_pool(threads) as pool:
        market, warnings = None, list[str]()
        if decoded:
            panel, warnings = aligned(folder, decoded, scratch, pool.map, for_links=not links)
            share = panel.volatile_share()
            written = pool.submit(_write_aligned, folder, panel, share)
            if not links:
                edges, links = compared(folder, panel, decoded, pool.map)
                folder.write(LINKS, partial(write_table, frame=edges))
                folder.remember(links=links)
            for group, names in enumerate(links["groups"], start=1):
                for name in decoded.keys() & set(names):
                    decoded[name]["group"] = group
            market = panel, share["volatile_share"], links
        folder.write("index.html", index_page(rows, decoded, market, warnings).encode(errors="replace"))
        if market:
            written.result()
    return warnings
