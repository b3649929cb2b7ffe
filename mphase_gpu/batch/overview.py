"""The files that describe a whole output folder."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from .._files import atomic_write
from .folder import VERSION, Folder
from .stocks import Outcome
from .tables import table_csv, timed_csv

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


def write_overview(folder: Folder, failed: list[Outcome], threads: int) -> None:
    """``threads`` is for the matrix products, which may use the cores that the workers have left idle."""
    rows = _rows(folder, failed)
    try:
        for stale in (*_ALIGNED, "index.html"):
            (folder.path / stale).unlink(missing_ok=True)
        if len(rows) > 1:
            with threadpool_limits(threads):
                _write_across_stocks(folder, rows)
    finally:
        folder.write("summary.csv", table_csv(pd.DataFrame(rows, columns=_COLUMNS, dtype=object)))


def _write_across_stocks(folder: Folder, rows: list[dict[str, Any]]) -> None:
    from ..report.index_page import index_page
    from ..report.style import bin_means, bin_starts
    from .links import FEWEST_DAYS, find_links
    from .panel import align

    decoded = [row for row in rows if not row["error"]]
    names = [row["name"] for row in decoded]
    names = names if len(set(names)) == len(names) else [row["folder"] for row in decoded]
    try:
        if not decoded:
            raise ValueError("There is nothing to compare.")
        panel = align(names, [folder.path / row["folder"] / "model.npz" for row in decoded])
    except ValueError as error:
        page = index_page(rows, [], np.empty(0), pd.Series(), pd.DataFrame(), pd.DataFrame(), str(error))
    else:
        links, share = find_links(panel), panel.volatile_share()
        for row, group in zip(decoded, links.groups, strict=True):
            row["group"] = group
        with atomic_write(folder.path / "phases.parquet") as file:
            panel.write_parquet(file, VERSION)
        folder.write("volatile_share.csv", timed_csv(share.index, {name: share[name].to_numpy() for name in share}))
        folder.write("links.csv", table_csv(links.edges))

        starts, heat = bin_starts(len(panel.times), 1000), []
        for stock in links.order:
            volatile = panel.volatile(stock)
            present = bin_means(~np.isnan(volatile), starts)
            heat.append(bin_means(np.nan_to_num(volatile), starts) / np.where(present > 0, present, np.nan))
        remark = f"Links need at least {FEWEST_DAYS} days of rows." if links.days < FEWEST_DAYS else ""
        ordered = [names[stock] for stock in links.order]
        page = index_page(rows, ordered, np.array(heat), share["volatile_share"], links.edges, links.closest, remark)
    folder.write("index.html", page.encode(errors="replace"))
