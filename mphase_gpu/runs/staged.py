"""With a GPU: every core reads, prepares and writes, while the GPU fits large groups.

Each stage draws on the one before it, and keeps only a few tasks in flight, so memory does not grow with the market.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from ..estimator.decoder import PhaseDecoder
from ..estimator.groups import fit_together
from ..parallel.processes import Runner
from .output.stored import ROWS
from .stocks import Job, Outcome, Ready, Stock, failure, read_stocks, write_stock

GROUP_ROWS, GROUP_STOCKS = 6_000_000, 256  # the most in one fit: 64 stock-years, or that many daily histories
_WRITTEN_TOGETHER = 8
_Fitted = tuple[Ready, PhaseDecoder | Exception]


def _read(stocks: list[Stock], job: Job) -> list[Ready | Outcome]:
    return list(read_stocks(stocks, job))


def _fit(group: list[Ready], model: PhaseDecoder) -> list[PhaseDecoder | Exception]:
    return [fitted for _, fitted in fit_together(enumerate(ready.prepared.features for ready in group), model)]


def _is_written(ready: Ready, job: Job) -> bool:
    """By a worker that died before it could say so."""
    record = job.folder.record(ready.stock.folder)
    return record is not None and record["input"] == ready.record["input"] and ROWS in record["files"]


def _write(fitted: list[_Fitted], job: Job) -> list[Outcome]:
    return [
        Outcome(ready.stock, "decoded") if _is_written(ready, job) else write_stock(ready, model, job)
        for ready, model in fitted
    ]


def _groups(read: Iterable[tuple[list[Stock], Any]], settled: list[Outcome]) -> Iterator[list[Ready]]:
    """What needs no fit goes to ``settled``."""
    group, n_rows = list[Ready](), 0
    for stocks, result in read:
        for found in [failure(stock, result) for stock in stocks] if isinstance(result, Exception) else result:
            if isinstance(found, Outcome):
                settled.append(found)
                continue
            group.append(found)
            if (n_rows := n_rows + len(found.prepared.features)) >= GROUP_ROWS or len(group) == GROUP_STOCKS:
                yield group
                group, n_rows = [], 0
    if group:
        yield group


def _fitted(groups: Iterable[list[Ready]], model: PhaseDecoder, gpus: Runner | None) -> Iterator[_Fitted]:
    results = gpus(_fit, groups, model) if gpus else ((group, _fit(group, model)) for group in groups)
    for group, models in results:
        yield from zip(group, [models] * len(group) if isinstance(models, Exception) else models, strict=True)


def decode_in_stages(
    cores: Runner, gpus: Runner | None, tasks: Iterable[list[Stock]], job: Job
) -> Generator[Outcome, None, None]:
    """With no ``gpus``, this process drives the one GPU."""
    settled: list[Outcome] = []
    with closing(cores(_read, tasks, job)) as read:
        fitted = _fitted(_groups(read, settled), job.model, gpus)
        with closing(cores(_write, iter(lambda: list(islice(fitted, _WRITTEN_TOGETHER)), []), job)) as written:
            for group, result in written:
                is_lost = isinstance(result, Exception)
                yield from [failure(ready.stock, result) for ready, _ in group] if is_lost else result
                while settled:
                    yield settled.pop(0)
    yield from settled
