"""A run that updates: each shard goes with its stocks' new bars to a worker, and the night is committed as one."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..decoding.advance import Rules, advance
from ..decoding.refit import refit
from ..decoding.shard import Shard, Stock, Update
from ..decoding.standing import with_phases
from ..decoding.state import State, without
from ..estimator.decoder import PhaseDecoder
from ..market.bars import Bars, Digest
from ..parallel.runner import Here, Runner
from ..reading.options import Learned, ReadOptions
from ..store.arrays import DamagedStoreError
from ..store.store import Parcel
from ..support.records import altered
from .decoding import Done, Job, decode_all, in_rounds, isolating
from .inputs import (
    Input,
    Outcome,
    detached,
    inputs_in_memory,
    inputs_of,
    list_files,
    paths_among,
    placed,
    with_partitions,
)
from .reading import Symbols
from .session import Progress, Session
from .waiting import LeastHistory

_SECONDS_A_ROW, _SECONDS_A_STOCK = 1e-6, 0.002  # of reading and labelling, on one core
_SECONDS_A_REFIT = 0.05


class Night(NamedTuple):
    """What an update is told, beside the prices."""

    reading: ReadOptions = ReadOptions()  # where tonight's files differ from the first
    refit: bool = False
    accept_jumps: bool = False


class Visit(NamedTuple):
    parcel: Parcel
    inputs: list[Input]


@dataclass
class Advanced(Done):
    """``parcels`` take the place of the shard that was visited."""

    updates: dict[str, Update] = field(default_factory=dict)  # by folder


def _in_order(shard: Shard, bars: Bars) -> Iterator[Bars]:
    """The bars in the order of the shard's stocks, and apart where the same times with no zone mean other instants."""
    places = {stock.folder: at for at, stock in enumerate(shard.stocks)}
    by_zone = defaultdict[str | None, list[int]](list)
    for at in sorted(range(len(bars)), key=lambda at: places[bars.sources[at].folder]):
        by_zone[shard.stocks[places[bars.sources[at].folder]].learned.naive_zone].append(at)
    return map(bars.take, by_zone.values())


def update_shard(visits: Sequence[Visit], job: Job, night: Night, template: PhaseDecoder) -> Advanced:
    ((parcel, inputs),) = visits
    reader = job.reader()
    shard = parcel.shard
    rules = Rules(job.settings, job.backend, night.accept_jumps)
    refitted = list[Shard]()
    places = {stock.folder: at for at, stock in enumerate(shard.stocks)}
    updates = dict[str, Update]()

    def go_on(bars: Bars) -> None:
        nonlocal shard
        stocks = np.array([places[source.folder] for source in bars.sources])
        if night.refit:
            refitted.extend(refit(shard, stocks, bars, rules, template))
        else:
            shard, advanced = advance(shard, stocks, bars, rules)
            updates.update({shard.stocks[stock].folder: update for stock, update in advanced.items()})

    given = reader.read(inputs)
    for some in (some for bars in given for some in _in_order(shard, bars)):
        list(isolating(go_on, some))
    updates |= {stock.folder: stock.update for each in refitted for stock in each.stocks if stock.update}
    outcomes = reader.outcomes
    for source in (source for bars in given for source in bars.sources):
        if isinstance(source.error, DamagedStoreError):
            raise source.error
        if source.error:
            outcomes.append(Outcome.of_error(source, source.error))
        elif source.folder in updates:
            outcomes.append(Outcome.of(source, "refitted" if night.refit else "updated"))
        else:
            outcomes.append(Outcome.of(source, "skipped", remarks=source.warnings))
    shards = [*without(shard, updates), *refitted] if night.refit else [shard]
    return Advanced(list(map(job.parcel, shards)), outcomes, updates=updates)


def _nothing_to_do_with(stock: Stock, is_refit: bool) -> Digest | None:
    """The input that was given last, unless that was for less than is asked for now."""
    if is_refit and not (stock.update and stock.update.refit):
        return None
    return stock.update.input if stock.update else stock.input


def _usually_learned(stocks: list[Stock]) -> Learned | None:
    """What was learned of most files. It guides a file that is no stored stock's own, as that of a whole market is."""
    if all(stock.learned == stocks[0].learned for stock in stocks):
        return stocks[0].learned if stocks else None
    return Learned(**json.loads(Counter(json.dumps(vars(stock.learned)) for stock in stocks).most_common(1)[0][0]))


class _Run:
    """The next state, as far as it is known. None of it is committed before all is."""

    def __init__(self, held: Session, job: Job, night: Night) -> None:
        self._held, self._job, self._night = held, job, night
        self.state = held.state
        self.inputs = dict[str, Input]()
        self.updates = dict[str, Update]()

    def claimed(self, inputs: list[Input]) -> list[Input]:
        places, claims = self._held.state.places, []
        for each in placed(inputs, self._held.state, by_symbol=True):
            if each.folder in self.inputs:
                raise ValueError(f"Two of the files have rows of {each.name}. Give one at a time, oldest first.")
            if (
                each.known
                and (known := _nothing_to_do_with(places[each.folder].stock, self._night.refit)) is not each.known
            ):
                each = altered(each, known=known)
            self.inputs[each.folder] = each
            claims.append(each)
        return claims

    def parts_of(self, split: Outcome) -> list[Input]:
        del self.inputs[split.folder]
        return self.claimed(split.parts)

    def _runner(self, visits: list[Visit]) -> Runner:
        held = self._held
        inputs = [each for visit in visits for each in visit.inputs]
        if not held.store:  # sending a shard to a worker and back costs more than a night does
            return Here(held.plan.workers)
        seconds = _SECONDS_A_ROW * sum(each.n_rows for each in inputs) + _SECONDS_A_STOCK * len(inputs)
        return held.workers.for_files(seconds + _SECONDS_A_REFIT * len(inputs) * self._night.refit, len(visits))

    def _visit(self, inputs: list[Input]) -> Iterator[Done]:
        held = self._held
        by_shard = defaultdict[Shard, list[Input]](list)
        for each in inputs:
            by_shard[self.state.places[each.folder].shard].append(each)
        visits = [Visit(Parcel(shard, held.store), its_items) for shard, its_items in by_shard.items()]
        runner = self._runner(visits)
        template = self.state.decoder(held.plan.backend)
        tasks = ([visit if runner.shares_memory else Visit(visit.parcel, detached(visit.inputs))] for visit in visits)
        with closing(runner.map(update_shard, tasks, self._job, self._night, template)) as results:
            for ((parcel, visited),), done in results:
                if isinstance(done, DamagedStoreError):
                    raise done
                if isinstance(done, Exception):
                    yield Done([], [Outcome.of_error(each, done) for each in visited])
                    continue
                if done.updates:
                    new = [each.unpacked(held.store) for each in done.parcels]
                    at = self.state.shards.index(parcel.shard)
                    shards = [*self.state.shards[:at], *new, *self.state.shards[at + 1 :]]
                    self.state = replace(
                        self.state, shards=shards, links=None if self._night.refit else self.state.links
                    )
                    self.updates |= done.updates
                yield done

    def round(self, inputs: list[Input]) -> Iterator[Done]:
        stored = self._held.state.places
        if known := [each for each in inputs if each.folder in stored]:
            yield from self._visit(known)
        if new := [each for each in inputs if each.folder not in stored]:
            least = LeastHistory.beside(
                replace(self._held.state, shards=list(map(with_phases, self._held.state.shards)))
            )
            for done in decode_all(self._held, new, replace(self._job, least_history=least)):
                if done.parcels:
                    self.state = self.state.with_shards([parcel.unpacked(self._held.store) for parcel in done.parcels])
                if waiting := {each.folder: each.waiting for each in done.outcomes if each.waiting}:
                    self.state = replace(self.state, waiting=dict(sorted((self.state.waiting | waiting).items())))
                yield done


def update_in(held: Session, prices: Any, night: Night, progress: Progress) -> list[Outcome]:
    """The news is in the state's ``untold`` until ``mark_told``, so that each change of phase is announced once."""
    plan = held.plan
    earlier = held.state
    paths = paths_among(prices)
    stocks = [place.stock for place in earlier.places.values()]
    recipe = with_partitions(earlier.recipe, paths)
    recipe = replace(recipe, reading=recipe.reading.overridden_by(night.reading), learned=_usually_learned(stocks))
    files = list_files(paths, plan.out, recipe.concat)
    known = frozenset(name for stock in stocks for name in (stock.name, stock.input["symbol"], stock.symbol) if name)
    symbols = Symbols(known, any(stock.input["symbol"] for stock in stocks))
    job = Job.of(held, recipe, len(files), symbols)
    names = {*earlier.names.values(), *(earlier.shards[0].series or () if earlier.shards else ())}
    inputs, unread = (
        (inputs_of(files, recipe, plan.symbol), [])
        if files
        else inputs_in_memory(prices, recipe, plan.symbol, night.refit, names)
    )

    run = _Run(held, job, night)
    inputs = run.claimed(inputs)
    failed = run.claimed([Input(each.name, "", (), each.symbol, key=each.key) for each in unread])
    outcomes = [
        Outcome.of_error(each, source.error or ValueError(), True) for each, source in zip(failed, unread, strict=True)
    ]
    held.workers.check(files, held.folder.path if held.folder else None)
    outcomes += [outcome for done in in_rounds(inputs, run.round, run.parts_of, progress) for outcome in done.outcomes]

    untold = earlier.untold | {
        folder: earlier.untold[folder].followed_by(update) if folder in earlier.untold else update
        for folder, update in run.updates.items()
    }
    held.state = run.state
    troubles = held.troubles_after(outcomes, run.inputs, afresh=False)
    held.commit(held.with_news_of_the_regime(replace(run.state, untold=untold, troubles=troubles)))
    held.compact()
    if held.folder:
        has_pages = plan.has_pages(len(held.state.places), held.folder.format)
        held.export(pages={each.folder for each in outcomes if each.status == "decoded" and has_pages})
        outcomes = held.with_export_errors(outcomes)
        held.commit(replace(held.state, troubles=held.troubles_after(outcomes, run.inputs, afresh=False)))
        held.write_overview()
    return _with_untold(held.state, outcomes)


def _with_untold(state: State, outcomes: list[Outcome]) -> list[Outcome]:
    """A run that was stopped may have found news of a stock for which tonight has nothing new."""
    by_folder = {outcome.folder: outcome for outcome in outcomes if outcome.status != "split"}
    for folder, update in state.untold.items():
        if folder not in by_folder or by_folder[folder].status == "skipped":
            stock = state.places[folder].stock
            by_folder[folder] = Outcome(stock.name, folder, stock.key, "refitted" if update.refit else "updated")
    return [by_folder[folder] for folder in sorted(by_folder)]


def mark_told(held: Session) -> None:
    if held.state.untold or held.state.untold_regime:
        held.commit(replace(held.state, untold={}, untold_regime=[]))
