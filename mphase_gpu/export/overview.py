"""The files that describe a whole output folder."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ..decoding.state import State
from ..links.aligned import Aligned
from ..panel.clock import Clock
from ..report.told import SummaryRow
from ..support.host import serial_blas
from .folder import PAGE, VERSION, Folder
from .summary import COLUMNS, regime_summary, summary_rows
from .tables import plain_csv, small_csv, time_texts, write_table

SUMMARY, LINKS, INDEX = "summary.csv", "links.csv", "index.html"
_ALIGNED = ("phases.parquet", "volatile_share.csv")


@contextmanager
def _thread_pool(threads: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads)
    try:
        with serial_blas():
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def market_page(state: State, rows: dict[str, SummaryRow], aligned: Aligned | None, warnings: list[str]) -> bytes:
    from ..report.index_page import index_page

    decoded = {str(name): rows[folder] for folder, name in state.names.items()}
    market = (
        (aligned, aligned.volatile_share["volatile_share"], state.links.digest) if aligned and state.links else None
    )
    return index_page(
        list(rows.values()), decoded, market, warnings, state.settings["order_by"], regime_summary(state)
    ).encode(errors="replace")


def _rows(state: State, folder: Folder) -> dict[str, SummaryRow]:
    rows = summary_rows(state)
    for name in state.places:
        rows[name]["page"] = (folder.path / name / PAGE).exists()
    return rows


def _mark(state: State, rows: dict[str, SummaryRow]) -> int:
    """A checksum that changes with all that the files show."""
    versions = [(place.stock.input, place.stock.n_fits, place.stock.n_nights) for place in state.places.values()]
    return zlib.crc32(json.dumps([rows, versions, state.links and state.links.digest]).encode())


def _write_aligned(folder: Folder, aligned: Aligned) -> list[str]:
    share = aligned.volatile_share
    table = plain_csv({"time": time_texts(Clock.of(share.index))} | {name: share[name].to_numpy() for name in share})
    return folder.write(_ALIGNED[0], partial(aligned.write_parquet, version=VERSION)) + folder.write(_ALIGNED[1], table)


def _write_across_stocks(
    state: State, folder: Folder, threads: int, commit: Callable[[State], State]
) -> tuple[State, list[str]]:
    from ..links.of_market import MarketLines

    if not state.shards:
        return state, folder.write(INDEX, market_page(state, _rows(state, folder), None, []))
    with _thread_pool(threads) as pool:
        lines = MarketLines(state, pool.map)
        with lines.aligned(folder.path, for_links=not state.links) as (aligned, warnings):
            written = pool.submit(_write_aligned, folder, aligned)
            if not state.links:
                state = commit(replace(state, links=lines.tested(aligned)))
            assert state.links
            moved = folder.write(LINKS, partial(write_table, frame=state.links.edges))
            moved += folder.write(INDEX, market_page(state, _rows(state, folder), aligned, warnings))
            return state, moved + written.result() + warnings


def write_overview(
    state: State, folder: Folder, is_whole: bool, threads: int, commit: Callable[[State], State]
) -> list[str]:
    """summary.csv, and if ``is_whole`` the files across stocks too, unless they are current. Returns warnings.

    Links that have yet to be tested are tested here, and given to ``commit``.
    """
    rows = _rows(state, folder)
    across = [INDEX, *((LINKS, *_ALIGNED) if state.shards else ())] if is_whole and len(rows) > 1 else []
    if folder.remembered().get("overview") == _mark(state, rows) and folder.is_as_written([SUMMARY, *across]):
        return []
    folder.remember(overview=None)
    told = [sentence for name in (INDEX, LINKS, *_ALIGNED) if name not in across for sentence in folder.put(name, None)]
    try:
        if across:
            state, warnings = _write_across_stocks(state, folder, threads, commit)
            told = told + warnings
            rows = _rows(state, folder)
    finally:
        told += folder.write(SUMMARY, small_csv(COLUMNS, (map(row.get, COLUMNS) for row in rows.values())))
    troubles = {name: vars(trouble) for name, trouble in state.troubles.items()}
    folder.remember(links=state.links and state.links.digest, troubles=troubles or None, overview=_mark(state, rows))
    return told
