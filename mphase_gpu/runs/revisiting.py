"""Runs on a folder that is already decoded: tonight's update, and pages made afterwards."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..estimator.decoder import PhaseDecoder
from ..market.preparation import Recipe
from ..reading.options import ReadOptions
from .appending import update_stocks
from .output.folder import PAGE, Folder
from .run import Plan, describe, list_files, split, stocks_of, work_through
from .stocks import Job, Outcome, Stock, add_pages
from .workers import Workers

Progress = Callable[[int, int], None]
# It stays behind if a run is killed, and the next then reports what that run found too.
_UNFINISHED = ".update-unfinished"


def _job(folder: Folder, backend: str) -> Job:
    own = [field.name for field in fields(Recipe)]
    recipe = Recipe.from_dict({name: value for name, value in folder.settings.items() if name in own})
    parameters = {name: value for name, value in folder.settings.items() if name not in own}
    return Job(folder, recipe, PhaseDecoder(**parameters, backend=backend), False)


def _matched(stocks: list[Stock], records: dict[str, dict[str, Any]]) -> list[Stock]:
    """A stock is known by its name, or else by its symbol, wherever tonight's file lies."""
    by_name = {record["name"]: folder for folder, record in records.items()}
    by_symbol: dict[str | None, list[str]] = {}
    for folder, record in records.items():
        by_symbol.setdefault(record["input"]["symbol"], []).append(folder)

    def matched(stock: Stock) -> Stock:
        same = by_symbol.get(stock.symbol, []) if stock.symbol else []
        folder = by_name.get(stock.name) or (same[0] if len(same) == 1 else by_name.get(stock.symbol))
        return replace(stock, name=records[folder]["name"], folder=folder) if folder else stock

    return list(map(matched, stocks))


def update(
    inputs: Sequence[Path], reading: ReadOptions, refit: bool, backend: str, plan: Plan, progress: Progress
) -> tuple[list[dict[str, Any]], list[str]]:
    """``reading`` says where tonight's files differ from the first. Returns what ``run`` does."""
    folder = Folder.existing(plan.out)
    job = _job(folder, backend)
    job = replace(job, recipe=replace(job.recipe, reading=job.recipe.reading.overridden_by(reading)), refit=refit)
    files, mark = list_files(inputs, plan.out, job.recipe.concat), folder.path / _UNFINISHED
    with folder.opened() as moved, ExitStack() as stack:
        records, resumes, taken = folder.records(), mark.exists(), set[str]()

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
            return claimed(split(outcome, len(files) == 1 or job.recipe.concat))

        stocks = claimed(stocks_of(files, job.recipe, plan.symbol))
        pool = Workers(stack, backend, plan.workers, plan.scheduler)
        pool.check(files, folder.path)
        mark.touch()
        outcomes = [_as_done(each, job, records) for each in work_through(do, stocks, parts_of, progress)]
        moved += [sentence for outcome in outcomes for sentence in outcome.set_aside]
        if resumes or any(outcome.status in ("decoded", "updated", "refitted") for outcome in outcomes):
            # A stock that could not be updated keeps its place, as of its last row.
            moved += pool.write_overview(
                folder, [each for each in outcomes if each.error and each.stock.folder not in records]
            )
        described = [_with_news(folder, outcome, resumes) for outcome in outcomes]
        if not folder.unsettled():
            mark.unlink()
    return described, moved


def _as_done(outcome: Outcome, job: Job, earlier: dict[str, dict[str, Any]]) -> Outcome:
    """A worker may die after it has written a result, in which its successor then finds nothing new."""
    name = outcome.stock.folder
    if outcome.status != "skipped" or job.folder.record(name) == earlier.get(name):
        return outcome
    return replace(outcome, status="decoded" if name not in earlier else "refitted" if job.refit else "updated")


def _with_news(folder: Folder, outcome: Outcome, resumes: bool) -> dict[str, Any]:
    described: dict[str, Any] = describe(folder, outcome) | {"new_rows": 0, "changes": []}
    is_news = outcome.status in ("updated", "refitted") or (resumes and outcome.status == "skipped")
    if news := is_news and (folder.record(outcome.stock.folder) or {}).get("update"):
        described |= {"new_rows": news["rows"], "changes": news["changes"]}
        described["warnings"] = described["warnings"] * (outcome.status == "refitted") + news["warnings"]
    elif outcome.status != "decoded":
        described["warnings"] = []
    return described


def report(
    names: Sequence[str], backend: str, plan: Plan, progress: Progress
) -> tuple[list[dict[str, Any]], list[str]]:
    """Make the pages of the named stocks, or of all."""
    folder = Folder.existing(plan.out)
    job = replace(_job(folder, backend), pages=True)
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
        pool = Workers(stack, backend, plan.workers, plan.scheduler)
        stocks = [Stock(records[name]["name"], name, ()) for name in chosen]
        outcomes = work_through(lambda some, _: pool.do(add_pages, some, job), stocks, lambda _: [], progress)
        moved += [sentence for outcome in outcomes for sentence in outcome.set_aside]
        if not names or any(PAGE not in records[name]["files"] for name in chosen):
            moved += pool.write_overview(folder, [])
    return [
        {
            "name": each.stock.name,
            "error": each.error,
            "page": None if each.error else str(plan.out / each.stock.folder / PAGE),
        }
        for each in outcomes
    ], moved
