"""A worker's job in an update: label what is new in each stock's files, or fit it again."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..estimator.decoder import record_of
from ..estimator.record import NOT_REFINED
from ..market.continuing import RevisedError, first_revision, is_gap
from ..market.history import History
from ..market.preparation import Prepared, Recipe, prepare
from ..market.statistics import phase_summary
from ..report.findings import moment
from .output.drafts import drafted
from .output.folder import PAGE, RECORD
from .output.stored import LABELS, ROWS, read_history, read_last_bars, write_history, write_page, write_rows
from .output.tables import labels_csv, time_texts
from .stocks import Job, Outcome, Reader, Stock, decode_stocks, failure, publish_fit

_ADVICE = "Nothing was appended. To take the revised history, give all of it and add --refit."


def update_stocks(stocks: list[Stock], job: Job) -> Iterator[Outcome]:
    reader, new = Reader(job.recipe), []
    for stock in stocks:
        try:
            job.folder.settle(stock.folder)  # a worker may have died on this stock
            if not (job.folder.path / stock.folder / RECORD).exists():
                new.append(stock)
                continue
            outcome = _update(stock, reader, job)
        except RevisedError as error:
            outcome = Outcome(stock, "revised", str(error))
        except Exception as error:
            outcome = failure(stock, error)
        yield outcome
    if new:
        yield from decode_stocks(new, job)


def _update(stock: Stock, reader: Reader, job: Job) -> Outcome:
    path, record, origin = job.folder.path / stock.folder, job.folder.record(stock.folder), reader.origin(stock)
    if record is None:
        raise ValueError(f"{path} was edited or is not whole. Restore it, or decode the stock's whole history again.")
    last = record.get("update", {"input": record["input"], "refit": False})
    if last["input"] == origin and (last["refit"] or not job.refit):
        return Outcome(stock, "skipped")
    sources = reader.sources(stock)
    if len(sources[0].frames) > 1 and stock.symbol is None and not job.recipe.joint:
        return Outcome(stock, "split", symbols=list(sources[0].frames))
    history = read_history(path, record, job.model.backend)
    if not (history.model.refine or job.refit):
        raise ValueError(f"{NOT_REFINED} --refit decodes such a stock afresh.")
    recipe = Recipe.from_dict(record_of(history.model).preparation or {})
    prepared = prepare(sources, stock.symbol, recipe, read_last_bars(path, record, history.times))
    if history.columns is None and not len(prepared.features):
        raise ValueError("An earlier release stored this stock without its last price. Give its whole history once.")
    _check_clock(history.times, prepared.features.index)
    is_whole = len(prepared.features) > 0 and prepared.features.index[0] <= history.times[0]
    update = {"input": origin, "refit": job.refit}
    if job.refit and is_whole:
        return _refit(stock, record, update, history, prepared, job)

    history, concerns = _checked(path, history, prepared, is_whole)
    longer = history.extended(prepared)
    if job.refit:
        if longer.described is None or longer.features is None:
            raise ValueError("An earlier release stored this stock without its rows. Give --refit its whole history.")
        rows_read = len(longer.times) + record["summary"]["rows_dropped"]
        whole = replace(prepared, features=longer.features, described=longer.described, close=longer.close)
        return _refit(stock, record, update, history, replace(whole, rows_read=rows_read), job)
    if not (count := len(longer.times) - len(history.times)):
        return Outcome(stock, "skipped")
    # Two old rows are formatted too, so that one new row at midnight keeps its time of day.
    times = time_texts(longer.times[-count - 2 :])[2:]
    update |= {"rows": count, "changes": _changes(history, longer, times), "warnings": concerns + prepared.warnings}
    with drafted(job.folder.path) as draft:
        lines = labels_csv(times, longer.phases[-count:], longer.probabilities[:, -count:]).split(b"\n", 1)[1]
        draft.extend(path / LABELS, record, lines)
        if longer.columns and (ROWS not in record["files"] or not longer.keeps_prices_of(history)):
            write_rows(draft, longer)
        record |= write_history(draft, longer, prepared.last_bars, record["summary"]["rows_dropped"])
        if PAGE in record["files"]:
            write_page(draft, longer, record)
        draft.carry_over(path, record)
        moved = job.folder.publish(stock.folder, draft, record | {"update": update}, keep=False).set_aside
    return Outcome(stock, "updated", set_aside=moved)


def _check_clock(stored: pd.Index, given: pd.Index) -> None:
    def kind(index: pd.Index) -> str:
        if not isinstance(index, pd.DatetimeIndex):
            return "row numbers"
        return "times with a zone" if index.tz else "times with no zone"

    if kind(stored) != kind(given):
        raise ValueError(f"The new rows have {kind(given)}, and the stored ones {kind(stored)}.")
    if not isinstance(given, pd.DatetimeIndex) and len(given) < len(stored):
        raise ValueError(
            f"The table has no times, so its {len(given):,} rows cannot be placed after the {len(stored):,} stored "
            "ones. Give the whole history."
        )


def _checked(path: Path, history: History, prepared: Prepared, is_whole: bool) -> tuple[History, list[str]]:
    """The history, with its rows if the files have just supplied them; and warnings."""
    times, given, concerns = history.times, prepared.features, []
    past = given.index[: given.index.searchsorted(times[-1], "right")]
    if len(past) and history.features is not None:
        if revision := first_revision(history.features, history.close, given, prepared.close):
            when = moment(revision[1], times)
            raise RevisedError(f"The history was revised: its {revision[0]} differs at {when}. {_ADVICE}")
    elif history.columns is None and is_whole:
        history = _with_rows(path, history, prepared)
    elif history.columns is None:
        concerns.append(
            "An earlier release stored this stock without its rows, so a revision would go unnoticed, by_phase.csv and "
            "tail_delta.csv stay as they were, and a first row that has no return is left out. Give the whole "
            "history once to mend this."
        )
    if len(past) and (count := len(past.symmetric_difference(times[(times >= past[0]) & (times <= past[-1])]))):
        concerns.append(
            f"{count:,} past rows are in only one of the file and the folder. The labels keep the folder's."
        )
    if len(given) and not len(past) and is_gap(times, given.index[0]):
        span = " and ".join(moment(time, times) for time in (times[-1], given.index[0]))
        concerns.append(f"There are no rows between {span}. If some are missing, --refit with the whole history.")
    return history, concerns


def _with_rows(path: Path, history: History, prepared: Prepared) -> History:
    """The first release kept no rows, but its table of spreads shows whether these are the same."""
    fitted = history.model.labels_
    if fitted.index.isin(prepared.features.index).all():
        now = phase_summary(prepared.features.loc[fitted.index], fitted).filter(regex="^std_")
        if not np.allclose(now, pd.read_csv(path / "by_phase.csv")[now.columns], rtol=0.002, equal_nan=True):
            raise RevisedError(f"The history was revised: its spreads by phase are not those stored. {_ADVICE}")
    times = history.times
    return history.with_rows(
        prepared.described.reindex(times), None if prepared.close is None else prepared.close.reindex(times)
    )


def _changes(before: History, after: History, last_times: pa.Array) -> list[dict[str, Any]]:
    """Each change of phase since the last row of ``before``. ``last_times`` has the texts of at least those rows."""
    later = after.times.searchsorted(before.times[-1], "right")
    rows = later + np.flatnonzero(after.phases[later:] >= 0)
    phases = np.append(before.runs.phase[-1], after.phases[rows])
    return [
        {
            "time": last_times[rows[turn] - len(after.times)].as_py(),
            "from_phase": int(phases[turn]),
            "to_phase": int(phases[turn + 1]),
            "probability": round(float(after.probabilities[phases[turn + 1], rows[turn]]), 4),
        }
        for turn in np.flatnonzero(np.diff(phases))
    ]


def _refit(
    stock: Stock, record: dict[str, Any], update: dict[str, Any], history: History, prepared: Prepared, job: Job
) -> Outcome:
    if prepared.features.index[-1] < history.times[-1]:
        raise ValueError("These rows end before the stored ones do. Give --refit the history up to the present.")
    model = history.model
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they go in the record
        model.set_params(warm_start=True).fit(prepared.features).set_params(warm_start=False)
    update |= {"rows": int((prepared.features.index > history.times[-1]).sum()), "warnings": []}
    after = History.of(model)
    update["changes"] = _changes(history, after, time_texts(after.times))
    job = replace(job, pages=PAGE in record["files"])
    published = publish_fit(stock, {"input": update["input"], "update": update}, prepared, model, job)
    return Outcome(stock, "refitted", set_aside=published.set_aside)
