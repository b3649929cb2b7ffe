"""Runs on a folder that is already decoded: tonight's update, and pages made afterwards."""

from __future__ import annotations

import difflib
import json
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

from ..estimator.decoder import PhaseDecoder
from ..market.recipe import Recipe
from ..reading.options import Learned, ReadOptions
from ..upgrades.folders import learned_of
from .appending import update_stocks
from .news import Untold
from .output.folder import PAGE, Folder
from .run import Inputs, Plan, Report, describe, note_troubles, split, stocks_in, with_stores, work_through
from .stocks import Job, Night, Outcome, Stock, add_pages
from .waiting import Enough
from .workers import Workers

Progress = Callable[[int, int], object]


def job_of(folder: Folder, backend: str) -> Job:
    own = [field.name for field in fields(Recipe)]
    recipe = Recipe.from_dict({name: value for name, value in folder.settings.items() if name in own})
    parameters = {name: value for name, value in folder.settings.items() if name not in (*own, "format")}
    return Job(folder, recipe, PhaseDecoder(**parameters, backend=backend), False)


def _symbol(record: dict[str, Any]) -> str | None:
    return record["input"]["symbol"] or record.get("symbol")


def _night(folder: Folder, records: dict[str, dict[str, Any]], refit: bool, accept_jumps: bool) -> Night:
    symbols = frozenset(name for record in records.values() for name in (record["name"], _symbol(record)) if name)
    is_by_symbol = any(record["input"]["symbol"] for record in records.values())
    return Night(refit, accept_jumps, Untold.begin(folder.path, records), Enough.beside(records), symbols, is_by_symbol)


def _usually_learned(records: dict[str, dict[str, Any]]) -> Learned | None:
    """For a file that is no stored stock's own, as that of a whole market is."""
    counts = Counter(json.dumps(learned_of(record)) for record in records.values())
    return Learned(**json.loads(counts.most_common(1)[0][0])) if counts else None


def _matched(stocks: list[Stock], records: dict[str, dict[str, Any]]) -> list[Stock]:
    """A stock is known by its name, or else by its symbol, wherever tonight's file lies."""
    by_name = {record["name"]: folder for folder, record in records.items()}
    by_symbol: dict[str | None, list[str]] = {}
    for folder, record in records.items():
        by_symbol.setdefault(_symbol(record), []).append(folder)

    def matched(stock: Stock) -> Stock:
        same = by_symbol.get(stock.symbol, []) if stock.symbol else []
        folder = by_name.get(stock.name) or (same[0] if len(same) == 1 else by_name.get(stock.symbol))
        return replace(stock, name=records[folder]["name"], folder=folder) if folder else stock

    return list(map(matched, stocks))


def update(
    inputs: Inputs,
    reading: ReadOptions,
    refit: bool,
    accept_jumps: bool,
    backend: str,
    plan: Plan,
    progress: Progress,
    announce: Callable[[Report], object],
) -> None:
    """``reading`` says where tonight's files differ from the first. Changes count as told once ``announce`` returns."""
    folder = Folder.existing(plan.out)
    job = job_of(folder, backend)
    recipe = replace(with_stores(job.recipe, inputs), reading=job.recipe.reading.overridden_by(reading))
    with folder.opened() as moved, ExitStack() as stack:
        records, taken = folder.records(), set[str]()
        recipe = replace(recipe, learned=_usually_learned(records))
        given, files = stocks_in(inputs, recipe, plan)

        def claimed(stocks: list[Stock]) -> list[Stock]:
            for stock in (stocks := _matched(stocks, records)):
                if stock.folder in taken:
                    raise ValueError(f"Two of the files have rows of {stock.name}. Give one at a time, oldest first.")
                taken.add(stock.folder)
            return stocks

        def do(stocks: list[Stock], total: int) -> Generator[Outcome, None, None]:
            stored = [stock for stock in stocks if stock.folder in records and not refit]
            pages = sum(PAGE in records[stock.folder]["files"] for stock in stored)
            yield from pool.do_without_fits(update_stocks, stored, job, pages)
            others = [stock for stock in stocks if stock.folder not in records or refit]
            yield from pool.do(update_stocks, others, replace(job, pages=plan.has_pages(max(total, len(records)))))

        def parts_of(outcome: Outcome) -> list[Stock]:
            taken.discard(outcome.stock.folder)
            split_up.append(outcome.stock.folder)
            return claimed(split(outcome, len(files) == 1 or recipe.concat))

        stocks, split_up = claimed(given), list[str]()
        pool = Workers(stack, backend, plan.workers, plan.cluster)
        pool.check(files, folder.path)
        job = replace(job, recipe=recipe, night=(night := _night(folder, records, refit, accept_jumps)))
        outcomes = work_through(do, stocks, parts_of, progress)
        now, troubled = folder.records(), note_troubles(folder, outcomes, split_up)
        outcomes = [_as_done(outcome, records, now, refit) for outcome in outcomes]
        moved += [sentence for outcome in outcomes for sentence in outcome.set_aside]
        news = {name: found for name, record in now.items() if (found := night.untold.of(name, record))}
        # A killed run may have found news of a stock that tonight's files lack.
        absent = news.keys() - {outcome.stock.folder for outcome in outcomes}
        outcomes += [Outcome(Stock(now[name]["name"], name, ()), "updated") for name in sorted(absent)]
        is_new = any(outcome.status in ("decoded", "refitted") for outcome in outcomes)
        if news or troubled or is_new:
            moved += pool.write_overview(folder, test_links=is_new)
        announce(
            ([_with_news(each, now.get(each.stock.folder), news.get(each.stock.folder)) for each in outcomes], moved)
        )
        night.untold.end(folder.path, folder.unsettled())


def _as_done(outcome: Outcome, earlier: dict[str, Any], now: dict[str, Any], refit: bool) -> Outcome:
    """A worker may die after it has written a result, in which its successor then finds nothing new."""
    name = outcome.stock.folder
    if outcome.status != "skipped" or now.get(name) == earlier.get(name):
        return outcome
    return replace(outcome, status="decoded" if name not in earlier else "refitted" if refit else "updated")


def _with_news(outcome: Outcome, record: dict[str, Any] | None, news: dict[str, Any] | None) -> dict[str, Any]:
    described: dict[str, Any] = describe(outcome, record) | {"new_rows": 0, "changes": [], "news": []}
    if outcome.status not in ("decoded", "refitted"):
        described["warnings"] = outcome.remarks * (outcome.status != "waiting")
    if news:
        described |= {"new_rows": news["rows"], "changes": news["changes"], "news": news["notes"]}
        described |= {"notes": described["notes"] + news["notes"], "phases": record and record["summary"]["phases"]}
        described["warnings"] = list(dict.fromkeys(described["warnings"] + news["warnings"]))
    return described


def report(names: Sequence[str], backend: str, plan: Plan, progress: Progress) -> Report:
    """Make the pages of the named stocks, or of all."""
    folder = Folder.existing(plan.out)
    job = replace(job_of(folder, backend), pages=True)
    with folder.opened() as moved, ExitStack() as stack:
        records = folder.records()
        known = {name: name for name in records} | {record["name"]: name for name, record in records.items()}
        for name in names:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1) or [
                    each for each in known if each.lower() == name.lower()
                ]
                raise ValueError(
                    f"{plan.out} has no stock named {name!r}." + (f" Did you mean {close[0]!r}?" if close else "")
                )
        chosen = dict.fromkeys(known[name] for name in names) or records
        pool = Workers(stack, backend, plan.workers, plan.cluster)
        stocks = [Stock(records[name]["name"], name, ()) for name in chosen]
        outcomes = work_through(
            lambda some, _: pool.do_without_fits(add_pages, some, job, len(some)), stocks, lambda _: [], progress
        )
        moved += [sentence for outcome in outcomes for sentence in outcome.set_aside]
        if not names or any(PAGE not in records[name]["files"] for name in chosen):
            moved += pool.write_overview(folder, test_links=not names)
    return [
        {
            "name": each.stock.name,
            "error": each.error,
            "page": None if each.error else str(plan.out / each.stock.folder / PAGE),
        }
        for each in outcomes
    ], moved
