"""The runs as the command makes them, each with a report of plain values to print."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..decoding.history import decoder_of
from ..decoding.state import State
from ..estimator.decoder import PhaseDecoder, load
from ..export.folder import PAGE
from ..export.stock_files import MODEL
from ..export.summary import changes_as_told, regime_summary, summaries
from ..report.findings import headline
from ..report.told import RegimeSummary, StockReport
from ..store.shelves import MANIFEST, FolderShelf
from ..store.store import Store
from .decoding import decode_into
from .inputs import Outcome
from .options import decode_options, update_options
from .session import Plan, Progress, Session, session
from .updating import mark_told, update_in

Report = tuple[list[StockReport], list[str]]  # on each stock of a run, and warnings on the whole


def _described(held: Session, outcomes: list[Outcome]) -> list[StockReport]:
    state, described = held.state, []
    told = {
        stock.folder: row for shard in state.shards for stock, row in zip(shard.stocks, summaries(shard), strict=True)
    }
    for outcome in outcomes:
        row: StockReport = {"name": outcome.name, "status": outcome.status, "error": outcome.error}
        if outcome.error or outcome.folder not in told:
            described.append(row | {"notes": outcome.remarks, "warnings": []})
            continue
        stock = state.places[outcome.folder].stock
        summary = told[outcome.folder]
        files = held.exported.get(outcome.folder)
        findings = (
            files.findings if files else [headline(stock.n_phases, state.settings["n_phases"], summary["switches"])]
        )
        row |= {"folder": stock.folder, **summary, "files": files.files if files else []}
        described.append(row | {"findings": findings, "notes": stock.notes, "warnings": stock.warnings})
    return described


def decode(inputs: Sequence[Path], out: Path, progress: Progress, **options: Any) -> Report:
    with session(*decode_options(inputs, None, out, options)) as held:
        return _described(held, decode_into(held, inputs, progress)), held.warnings


def _with_news(row: StockReport, outcome: Outcome, state: State) -> StockReport:
    row |= {"new_rows": 0, "changes": [], "news": []}
    if outcome.status not in ("decoded", "refitted"):
        row["warnings"] = [] if outcome.status == "waiting" else outcome.remarks
    if news := state.untold.get(outcome.folder):
        place = state.places[outcome.folder]
        row |= {"new_rows": news.rows, "changes": changes_as_told(news.changes, place.shard), "news": news.notes}
        row |= {
            "notes": row["notes"] + news.notes,
            "phases": place.stock.n_phases,
            "order_by": state.settings["order_by"],
        }
        row["warnings"] = list(dict.fromkeys(row["warnings"] + news.warnings))
    return row


def update(
    inputs: Sequence[Path],
    out: Path,
    progress: Progress,
    announce: Callable[[Report, RegimeSummary | None], object],
    **options: Any,
) -> None:
    """Changes of phase count as told once ``announce`` has returned."""
    plan, night = update_options(Plan(out), options)
    with session(plan) as held:
        outcomes = update_in(held, inputs, night, progress)
        rows = _described(held, outcomes)
        stocks = [_with_news(*each, held.state) for each in zip(rows, outcomes, strict=True)]
        announce((stocks, held.warnings), regime_summary(held.state))
        mark_told(held)


def folders_named(state: State, names: Sequence[str], where: Path) -> list[str]:
    """The folders of the named stocks, or of all if none is named."""
    known = {folder: folder for folder in state.places} | {
        place.stock.name: folder for folder, place in state.places.items()
    }
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1) or [
                each for each in known if each.lower() == name.lower()
            ]
            raise ValueError(
                f"{where} has no stock named {name!r}." + (f" Did you mean {close[0]!r}?" if close else "")
            )
    return list(dict.fromkeys(known[name] for name in names) or state.places)


def export(names: Sequence[str], plan: Plan, progress: Progress, with_pages: bool) -> Report:
    """Writes the files of the named stocks; or of all, and those across stocks, whose links are tested again."""
    assert plan.out
    with session(plan) as held:
        chosen = dict.fromkeys(folders_named(held.state, names, plan.out))
        held.export(chosen, chosen if with_pages else (), progress)
        if with_pages and not names:
            held.commit(replace(held.state, links=None))
        held.write_overview(is_asked=not names)
        rows: list[StockReport] = []
        for folder in chosen:
            error = held.exported[folder].error
            written = plan.out / folder / (PAGE if with_pages else "")
            row = StockReport(name=held.state.places[folder].stock.name, error=error)
            row["page" if with_pages else "folder"] = None if error else str(written)
            rows.append(row)
        return rows, held.warnings


def model_at(path: Path) -> PhaseDecoder:
    """A saved model, or the folder of a stock, which need not have been exported from its store."""
    file = (
        path / MODEL if path.is_dir() or (not path.exists() and path.name != MODEL and path.suffix != ".npz") else path
    )
    shelf = FolderShelf(file.parent.parent)
    if file.exists() or not shelf.has(MANIFEST):
        return load(file if file.exists() or path.is_dir() else path)
    state = Store(shelf).read()
    (folder,) = folders_named(state, [file.parent.name], shelf.folder)
    return decoder_of(*state.places[folder], state.decoder("auto"))
