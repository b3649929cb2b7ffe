"""The files that describe a whole output folder."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from ..links.panel import Line, Panel, align
from ..support.files import PARTIAL
from ..support.host import serial_blas
from .output.folder import PAGE, VERSION, Folder
from .output.stored import read_line
from .output.tables import plain_csv, table_csv, time_texts, write_table

_COLUMNS = [
    *("name", "status", "error", "rows", "rows_dropped", "columns", "phases", "switches", "volatile_share"),
    *("last_phase", "first_time", "last_time", "group", "warnings", "backend", "folder", "input"),
]
_ALIGNED = ("phases.parquet", "volatile_share.csv", "links.csv")


def _rows(folder: Folder) -> list[dict[str, Any]]:
    """Every stock in the folder, earlier runs' too, so that adding stocks loses none from the summary."""
    rows = {
        name: {
            "name": record["name"],
            "status": "ok",
            "error": "",
            **record["summary"],
            "folder": name,
            "warnings": " ".join(record["warnings"]),
            "input": " ".join(file for file, _ in record["input"]["files"]),
            "page": PAGE in record["files"],
            "is_updated": "online" in record,
        }
        for name, record in folder.records().items()
    }
    for name, trouble in folder.remembered().get("troubles", {}).items():
        # A stock that could not be updated keeps its place, as of its last row.
        rows[name] = rows.get(name, {"input": trouble["input"]}) | {
            part: trouble[part] for part in ("name", "status", "error")
        }
    return [rows[name] for name in sorted(rows)]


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
    rows = _rows(folder)
    moved = [sentence for stale in (*_ALIGNED, "index.html") for sentence in folder.put(stale, None)]
    try:
        warnings = _write_across_stocks(folder, rows, threads) if len(rows) > 1 else []
    finally:
        moved += folder.write("summary.csv", table_csv(pd.DataFrame(rows, columns=_COLUMNS, dtype=object)))
    return moved + warnings


def _write_aligned(folder: Folder, panel: Panel, share: pd.DataFrame) -> None:
    folder.write("phases.parquet", lambda file: panel.write_parquet(file, VERSION))
    columns = {name: share[name].to_numpy() for name in share}
    folder.write("volatile_share.csv", plain_csv({"time": time_texts(share.index)} | columns))


def _write_across_stocks(folder: Folder, rows: list[dict[str, Any]], threads: int) -> list[str]:
    from ..links.comparison import compare
    from ..report.index_page import index_page

    decoded = {row["name"]: row for row in rows if "folder" in row}
    if len(decoded) < sum("folder" in row for row in rows):
        decoded = {row["folder"]: row for row in rows if "folder" in row}

    def line_of(name: str) -> Line:
        return read_line(folder.path / decoded[name]["folder"], decoded[name]["is_updated"])

    with tempfile.TemporaryFile(prefix=PARTIAL, dir=folder.path) as scratch, _thread_pool(threads) as pool:
        market, warnings = None, list[str]()
        if decoded:
            panel, warnings = align(list(decoded), line_of, scratch, pool.map)
            share = panel.volatile_share()
            written = pool.submit(_write_aligned, folder, panel, share)
            links = compare(panel, pool.map)
            for name, group in zip(panel.names, links.groups, strict=True):
                decoded[name]["group"] = group
            folder.write("links.csv", partial(write_table, frame=links.edges))
            written.result()
            market = panel, share["volatile_share"], links
        folder.write("index.html", index_page(rows, market, warnings).encode(errors="replace"))
    return warnings
