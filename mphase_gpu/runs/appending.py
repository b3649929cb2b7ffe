"""A worker's job in an update: label what is new in each stock's files, or fit it again."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.record import NOT_REFINED
from ..market.closures import first_gap
from ..market.continuing import RevisedError, first_revision
from ..market.history import History
from ..market.preparation import Prepared, prepare
from ..market.recipe import Recipe
from ..market.statistics import phase_summary
from ..market.totals import EarlierRowsNeededError
from ..reading.grid import NoRowsError
from ..reading.options import Learned
from ..reading.sessions import bar_length
from ..report.findings import moment
from ..upgrades.folders import learned_of
from .news import changes
from .output.drafts import Draft, drafted
from .output.folder import PAGE, RECORD
from .output.stored import (
    LABELS,
    PACKED_LABELS,
    ROWS,
    read_history,
    read_last_bars,
    write_history,
    write_labels,
    write_last_bars,
    write_page,
    write_rows,
)
from .output.tables import labels_csv, time_texts
from .stocks import Job, Night, Outcome, Reader, Stock, decode_stocks, failure, must_split, publish_fit

_ADVICE = "Nothing was appended. To take the revised history, give all of it and add --refit."
_LEAP = pd.Timedelta(days=300)


def update_stocks(stocks: list[Stock], job: Job) -> Iterator[Outcome]:
    assert job.night
    reader, new = Reader(job.recipe), []
    for stock in stocks:
        try:
            job.folder.settle(stock.folder)  # a worker may have died on this stock
            if not (job.folder.path / stock.folder / RECORD).exists():
                new.append(stock)
                continue
            outcome = _update(stock, reader, job, job.night)
        except RevisedError as error:
            outcome = Outcome(stock, "revised", str(error))
        except NoRowsError as error:
            outcome = Outcome(stock, "skipped", remarks=[str(error)])
        except Exception as error:
            outcome = failure(stock, error)
        yield outcome
    if new:
        yield from decode_stocks(new, job)


def _update(stock: Stock, reader: Reader, job: Job, night: Night) -> Outcome:
    path, record, origin = job.folder.path / stock.folder, job.folder.record(stock.folder), reader.origin(stock)
    if record is None:
        raise ValueError(f"{path} was edited or is not whole. Restore it, or decode the stock's whole history again.")
    last = record.get("update", {"input": record["input"], "refit": False})
    if last["input"] == origin and (last["refit"] or not night.refit):
        return Outcome(stock, "skipped")
    sources = reader.sources(stock, learned := Learned(**learned_of(record)))
    if must_split(stock, sources, job, record.get("symbol")):
        return Outcome(stock, "split", symbols=list(sources[0].frames))
    history = read_history(path, record, job.model.backend, not night.refit and PAGE not in record["files"])
    if not (history.model.refine or night.refit):
        raise ValueError(f"{NOT_REFINED} --refit decodes such a stock afresh.")
    recipe = replace(Recipe.from_dict(record_of(history.model).preparation or {}), learned=learned)
    earlier = read_last_bars(path, record, history.times)
    prepared = prepare(sources, stock.symbol, recipe, earlier)
    update = {"input": origin, "refit": night.refit, "rows": 0, "changes": [], "notes": [], "warnings": []}
    try:
        return _extend(stock, dict(record), dict(update), history, earlier, prepared, job)
    except EarlierRowsNeededError:
        return _extend(stock, record, update, read_history(path, record, job.model.backend), earlier, prepared, job)


def _extend(
    stock: Stock,
    record: dict[str, Any],
    update: dict[str, Any],
    history: History,
    earlier: dict[str, pd.DataFrame],
    prepared: Prepared,
    job: Job,
) -> Outcome:
    """``earlier`` are the stored last bars."""
    path, night = job.folder.path / stock.folder, job.night
    assert night
    if history.columns is None and not len(prepared.features):
        raise ValueError("An earlier release stored this stock without its last price. Give its whole history once.")
    given = prepared.features.index
    _check_clock(history.times, given)
    is_whole = 2 * len(given) >= len(history.times) and given[0] <= history.times[0]
    if night.refit and is_whole:
        return _refit(stock, record, update, history, prepared, job)

    history, concerns = _checked(path, history, prepared, is_whole)
    concerns += _jumps(history.times, prepared, night.accept_jumps)
    n_kept = history.rows_kept(prepared)
    longer = (history if n_kept == len(history.times) else history.until(n_kept)).extended(prepared)
    concerns += _gaps(history.times, longer.times, given)
    if night.refit:
        if longer.described is None or longer.features is None:
            raise ValueError("An earlier release stored this stock without its rows. Give --refit its whole history.")
        rows_read = len(longer.times) + record["summary"]["rows_dropped"]
        whole = replace(prepared, features=longer.features, described=longer.described, close=longer.close)
        return _refit(stock, record, update, history, replace(whole, rows_read=rows_read), job)
    update["warnings"] = concerns + [text for text in prepared.warnings if "Its return will mislead" not in text]
    with drafted(job.folder.path) as draft:
        if len(longer.times) > n_kept:
            update |= _append(draft, path, record, history, n_kept, longer, prepared)
        elif _has_later_bars(earlier, prepared.last_bars):  # outside the hours, but the next return may start there
            write_last_bars(draft, prepared.last_bars)
        else:
            return Outcome(stock, "skipped", remarks=concerns)
        draft.carry_over(path, record)
        record["update"] = night.untold.with_earlier(stock.folder, record, update)
        moved = job.folder.publish(stock.folder, draft, record, keep=False).set_aside
    return Outcome(stock, "updated", set_aside=moved)


def _has_later_bars(earlier: dict[str, pd.DataFrame], now: dict[str, pd.DataFrame]) -> bool:
    def differs(old: pd.DataFrame, new: pd.DataFrame) -> bool:
        is_same = np.allclose(old.reindex(columns=new.columns)[-1:], new[-1:], rtol=1e-9, equal_nan=True)
        return new.index[-1] > old.index[-1] or (new.index[-1] == old.index[-1] and not is_same)

    return any(name in earlier and differs(earlier[name], bars) for name, bars in now.items())


def _append(
    draft: Draft, path: Path, record: dict[str, Any], history: History, n_kept: int, longer: History, prepared: Prepared
) -> dict[str, Any]:
    """Writes the files that change, and brings ``record`` up to date. Returns the news."""
    count, again = len(longer.times) - n_kept, len(history.times) - n_kept
    # Two old rows are formatted too, so that one new row at midnight keeps its time of day.
    times = time_texts(longer.times[-count - 2 :])[-count:]
    lines = labels_csv(times, longer.phases[-count:], longer.probabilities[:, -count:]).split(b"\n", 1)[1]
    if packed := PACKED_LABELS in record["files"]:
        write_labels(draft, longer, packed)
    elif again:
        draft.write(LABELS, (path / LABELS).read_bytes().rsplit(b"\n", again + 1)[0] + b"\n" + lines)
    else:
        draft.extend(path / LABELS, record, lines)
    if longer.columns and (ROWS not in record["files"] or not longer.keeps_prices_of(history.until(n_kept))):
        write_rows(draft, longer, packed)
    record |= write_history(draft, longer, prepared.last_bars, record["summary"]["rows_dropped"])
    if PAGE in record["files"]:
        write_page(draft, longer, record)
    when, notes = moment(longer.times[n_kept], longer.times), []
    if again and longer.times[n_kept] == history.times[-1]:
        notes = [f"The last bar, of {when}, came again with other values, and was labelled again."]
    elif again:
        notes = [f"Missed rows from {when} on came late, and the rows since were labelled again."]
    return {"rows": count - again, "changes": changes(history, longer, times, bool(again)), "notes": notes}


def _jumps(stored: pd.Index, prepared: Prepared, accept: bool) -> list[str]:
    """Prices that jump as a split does, and times that jump as a mistyped year does."""
    found, given = [text for _, text in prepared.jumps], prepared.features.index
    if isinstance(given, pd.DatetimeIndex):
        times = stored[-1:].append(given[given > stored[-1]])
        for row in np.flatnonzero(np.diff(times.values) > max(_LEAP, 5 * bar_length(stored))):
            span = " to ".join(moment(time, stored) for time in times[row : row + 2])
            found.append(f"The time jumps from {span}, which looks like a mistyped year.")
    if found and not accept:
        raise RevisedError(
            f"{found[0]} Nothing was appended. Correct the file, or for a split give the whole history, adjusted. "
            "If it is true, add --accept-jumps (in Python, accept_jumps=True)."
        )
    return [f"{text} It was accepted." for text in found]


def _gaps(stored: pd.Index, now: pd.Index, given: pd.Index) -> list[str]:
    concerns, past = [], given[: given.searchsorted(stored[-1], "right")]
    within = now[now.searchsorted(past[0]) : now.searchsorted(past[-1], "right")] if len(past) else past
    if count := len(past.symmetric_difference(within)):
        concerns.append(
            f"{count:,} past rows are in only one of the file and the folder. The labels keep the folder's; "
            "--refit with the whole history takes the file's."
        )
    if gap := first_gap(stored, given[len(past) :]):
        span = " and ".join(moment(time, stored) for time in gap)
        concerns.append(
            f"There are no rows between {span}. If some were missed, give their file, or the whole history."
        )
    return concerns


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
        if times.searchsorted(past[0]) < history.first_held:
            raise EarlierRowsNeededError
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


def _fitted_again(model: PhaseDecoder, features: pd.DataFrame) -> PhaseDecoder:
    """From a warm start, which keeps the phases; but afresh where that finds another number of them."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they go in the record
        if not model.refine or model.n_phases != model.n_phases_:
            fresh = clone(model).fit(features)
            if not model.refine or fresh.n_phases_ != model.n_phases_:
                return fresh
        return model.set_params(warm_start=True).fit(features).set_params(warm_start=False)


def _refit(
    stock: Stock, record: dict[str, Any], update: dict[str, Any], history: History, prepared: Prepared, job: Job
) -> Outcome:
    assert job.night
    if prepared.features.index[-1] < history.times[-1]:
        raise ValueError("These rows end before the stored ones do. Give --refit the history up to the present.")
    after = History.of(model := _fitted_again(history.model, prepared.features))
    update["rows"] = int((prepared.features.index > history.times[-1]).sum())
    update["changes"] = changes(history, after, time_texts(after.times), is_relabelled=not update["rows"])
    kept = {"input": update["input"], "symbol": record.get("symbol"), "key": record.get("key")}
    kept["update"] = job.night.untold.with_earlier(stock.folder, record, update)
    published = publish_fit(stock, kept, prepared, model, replace(job, pages=PAGE in record["files"]))
    return Outcome(stock, "refitted", set_aside=published.set_aside)
