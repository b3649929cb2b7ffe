"""The files that describe a whole output folder."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..links.panel import Panel, align
from ..support.files import PARTIAL
from ..support.host import serial_blas
from .folder import VERSION, Folder
from .stocks import Outcome
from .tables import table_csv, timed_csv, write_table

if TYPE_CHECKING:
    from ..report.html import Markup

_COLUMNS = [
    *("name", "status", "error", "rows", "rows_dropped", "columns", "phases", "switches", "volatile_share"),
    *("last_phase", "first_time", "last_time", "group", "warnings", "backend", "folder", "input"),
]
_ALIGNED = ("phases.parquet", "volatile_share.csv", "links.csv")


def _rows(folder: Folder, failed: list[Outcome]) -> list[dict[str, Any]]:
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
            "page": "report.html" in record["files"],
        }
        for name, record in folder.records().items()
    }
    for outcome in failed:
        stock, files = outcome.stock, " ".join(path.name for path in outcome.stock.paths)
        rows[stock.folder] = {"name": stock.name, "status": "failed", "error": outcome.error, "input": files}
    return [rows[name] for name in sorted(rows)]


@contextmanager
def _thread_pool(threads: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads)
    try:
        with serial_blas():
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def write_overview(folder: Folder, failed: list[Outcome], threads: int) -> list[str]:
    """Returns warnings. ``threads`` may take the cores that the workers have left idle."""
    rows = _rows(folder, failed)
    moved = [sentence for stale in (*_ALIGNED, "index.html") for sentence in folder.put(stale, None)]
    try:
        warnings = _write_across_stocks(folder, rows, threads) if len(rows) > 1 else []
    finally:
        moved += folder.write("summary.csv", table_csv(pd.DataFrame(rows, columns=_COLUMNS, dtype=object)))
    return moved + warnings


def _write_aligned(folder: Folder, panel: Panel, share: pd.DataFrame) -> None:
    folder.write("phases.parquet", lambda file: panel.write_parquet(file, VERSION))
    folder.write("volatile_share.csv", timed_csv(share.index, {name: share[name].to_numpy() for name in share}))


def _write_across_stocks(folder: Folder, rows: list[dict[str, Any]], threads: int) -> list[str]:
    from ..links.comparison import FEWEST_DAYS, Comparison

    decoded = {row["name"]: row for row in rows if not row["error"]}
    if len(decoded) < sum(not row["error"] for row in rows):
        decoded = {row["folder"]: row for row in rows if not row["error"]}
    models = {name: folder.path / row["folder"] / "model.npz" for name, row in decoded.items()}
    with tempfile.TemporaryFile(prefix=PARTIAL, dir=folder.path) as scratch, _thread_pool(threads) as pool:
        links, heat, warnings, remark = None, None, list[str](), "There is nothing to compare."
        if models:
            panel, warnings = align(models, scratch, pool.map)
            share = panel.volatile_share()
            written = pool.submit(_write_aligned, folder, panel, share)
            comparison = Comparison(panel, pool.map)
            # Drawing is all Python, so it costs least beside the long matrix products of the lags.
            drawn = pool.submit(_draw, panel, comparison.order, share)
            links = comparison.links()
            for name, group in zip(panel.names, links.groups, strict=True):
                decoded[name]["group"] = group
            folder.write("links.csv", partial(write_table, frame=links.edges))
            written.result()
            heat = drawn.result()
            remark = f"Links need at least {FEWEST_DAYS} days of rows." if comparison.days < FEWEST_DAYS else ""
    from ..report.index_page import index_page

    folder.write("index.html", index_page(rows, heat, links, remark, warnings).encode(errors="replace"))
    return warnings


def _draw(panel: Panel, order: np.ndarray, share: pd.DataFrame) -> Markup:
    from ..report.index_page import heat_map

    return heat_map([panel.names[stock] for stock in order], map(panel.volatile, order), share["volatile_share"])
