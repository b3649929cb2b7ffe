"""Bringing a stock's folder up to date with the store.

Its result.json says of which fit and night the files are, and how large. Only that is read, to know what to write.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

from ..decoding.history import History
from ..decoding.shard import Shard, Stock
from ..estimator.decoder import PhaseDecoder
from ..report.findings import findings
from ..report.told import Summary
from ..store.arrays import DamagedStoreError
from ..store.store import Parcel
from ..support.files import write_out
from ..support.words import cause_of
from . import stock_files as files
from .drafts import Draft, drafted
from .folder import PAGE, Folder, read_result
from .result_file import ResultFile
from .summary import changes_as_told, summaries, texts_of


class Wanted(NamedTuple):
    parcel: Parcel
    at: int
    page: bool  # whether one is to be added. One that is there is always kept current.


@dataclass
class Exported:
    folder: str
    files: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    error: str = ""
    large_files: list[str] = field(default_factory=list)  # that were written anew


def _is_of_this_fit(record: ResultFile | None, stock: Stock, folder: Folder) -> bool:
    if not record or not isinstance(record.get("files"), dict):
        return False
    return (record["settings"], record.get("input"), record.get("fits", 0)) == (
        folder.settings,
        stock.input,
        stock.n_fits,
    )


def page_of(history: History, pvalue: float | None) -> bytes:
    from ..report.stock_page import stock_page

    stock = history.stock
    return stock_page(stock.name, history, stock.notes, stock.concerns, pvalue).encode(errors="replace")


def pvalue_of(history: History) -> float | None:
    from ..report.stock_page import shuffle_test

    return shuffle_test(history)


def _record(history: History, summary: Summary) -> ResultFile:
    stock, shard = history.stock, history.shard
    record = ResultFile(
        name=stock.name,
        input=stock.input,
        symbol=stock.symbol,
        key=stock.key,
        notes=stock.notes,
        warnings=stock.warnings,
        learned=vars(stock.learned),
        summary=summary,
        findings=findings(history, None, 0),
        fits=stock.n_fits,
        nights=stock.n_nights,
    )
    if history.n_online:
        (first,) = texts_of(history.clock_at([history.n_fitted]).ticks, shard)
        record["online"] = {"rows": history.n_online, "first_row": history.n_fitted, "first_time": first}
    if stock.update:
        record["update"] = vars(stock.update) | {"changes": changes_as_told(stock.update.changes, shard)}
    return record


def _write_data(draft: Draft, history: History, folder: Folder, old: ResultFile, intact: set[str]) -> None:
    """The files that have changed since ``old``, or are not among the ``intact``."""
    stock = history.stock
    packed = folder.format == "parquet"
    n_nights = old.get("nights", 0)
    if old and old["summary"]["phases"] != stock.n_phases:  # it has entered its stand-in
        intact = intact - {files.MODEL, files.LABELS}
    if files.MODEL not in intact:
        draft.write(files.MODEL, files.model(history, packed))
    if stock.described and (files.ROWS not in intact or stock.rescaled_in > n_nights):
        draft.write(files.ROWS, files.fitted_rows(history, packed))
    follows = files.LABELS in intact and (n_nights + 1, old["summary"]["rows"]) == (stock.n_nights, stock.n_kept)
    if packed:
        draft.write(files.PACKED_LABELS, files.packed_labels(history))
    elif not follows:
        draft.write(files.LABELS, files.label_lines(history))
    elif stock.n_kept < len(history.phases):
        draft.extend(folder.path / stock.folder / files.LABELS, old, bytes(files.label_lines(history, stock.n_kept)))
    draft.write("segments.csv", files.segments(history))
    if history.by_phase:
        draft.write("by_phase.csv", files.phase_table(history.by_phase))
        draft.write("tail_delta.csv", files.tail_table(history.by_phase))
    if bars := files.last_bars(history):
        draft.write(files.LAST_BARS, bars)
    if history.n_online:
        draft.write(files.ONLINE, files.online_rows(history))


def _export(shard: Shard, wanted: Wanted, summary: Summary, folder: Folder, template: PhaseDecoder) -> Exported:
    stock = shard.stocks[wanted.at]
    path = folder.path / shard.stocks[wanted.at].folder
    moved = folder.settle(stock.folder)  # a worker may have died on this stock
    stored = read_result(path)
    old: ResultFile = stored if stored and _is_of_this_fit(stored, stock, folder) else {}
    intact = folder.intact_files(stock.folder, old) if old else set()
    has_page = wanted.page or (PAGE in (stored or {}).get("files", ()) and (path / PAGE).exists())
    is_current = bool(old) and old.get("nights", 0) == stock.n_nights and intact >= old["files"].keys() - {PAGE}
    if is_current and (PAGE in intact or not has_page):
        return Exported(stock.folder, sorted(intact), old["findings"], moved)
    history = History(shard, wanted.at, template)
    record = old.copy() if is_current else _record(history, summary)
    with drafted(folder.path) as draft:
        if not is_current:
            _write_data(draft, history, folder, old, intact)
        if has_page:  # the test is of the fitted rows, so a page that is drawn again has it
            record["pvalue"] = old["pvalue"] if "pvalue" in old else pvalue_of(history)
            draft.write(PAGE, page_of(history, record["pvalue"]))
        for name in intact - draft.sizes.keys():
            draft.carry_over(path / name, old)
        names = sorted(draft.sizes)
        moved += folder.publish(stock.folder, draft, record, keep=not old)
    return Exported(stock.folder, names, record["findings"], moved, large_files=draft.large_files)


def export_stocks(stocks: Sequence[Wanted], folder: Folder, template: PhaseDecoder) -> list[Exported]:
    """A stock whose files cannot be written stops no other.

    Large files go to the disk while the next stock's are made. Else the store's next sync would wait for them all.
    """
    done = []
    told = dict[Shard, list[Summary]]()
    with ThreadPoolExecutor(1) as meanwhile:
        for wanted in stocks:
            if (shard := wanted.parcel.shard) not in told:
                told[shard] = summaries(shard)
            try:
                done.append(each := _export(shard, wanted, told[shard][wanted.at], folder, template))
            except DamagedStoreError:
                raise
            except Exception as error:
                done.append(Exported(shard.stocks[wanted.at].folder, error=cause_of(error)))
            else:
                if each.large_files:
                    meanwhile.submit(write_out, [folder.path / each.folder / name for name in each.large_files])
    return done
