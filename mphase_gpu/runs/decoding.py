"""A run that decodes: inputs go in groups to workers, each of which gives back shards."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..decoding.decode import decode
from ..decoding.pooling import Pool, has_returns, pool_of
from ..decoding.seam import continued
from ..decoding.shard import Shard
from ..decoding.standing import with_today
from ..decoding.state import SHARD_ROWS, SHARD_STOCKS
from ..decoding.summing import with_totals
from ..estimator.decoder import settings_of
from ..estimator.devices import first_device
from ..export.stocks import Wanted
from ..market.bars import Bars, Provenance, by_kind, piece_rows
from ..market.checks import in_exchange_time, on_fitted_clock, warn_of_prices
from ..market.preparation import Prepared, prepare
from ..market.recipe import Recipe
from ..method.hardware.choice import backend_for
from ..method.hardware.speeds import GROUP_ROWS, Workload
from ..method.settings import Settings
from ..panel.clock import has_zone, kind_of_times
from ..panel.panel import Panel
from ..parallel.runner import Runner
from ..parallel.workers import in_groups
from ..reading.joining import concat_hint
from ..store.store import Parcel, Store
from ..support.host import available_memory
from .inputs import Input, Outcome, detached, inputs_in_memory, inputs_of, list_files, paths_among, placed
from .reading import Reader, Symbols
from .session import Progress, Session
from .waiting import LeastHistory

_Result = TypeVar("_Result")
_BYTES_A_ROW = 120  # that a market in memory takes at its peak, the bars that it was read from included
_SECONDS_A_ROW, _SECONDS_A_STOCK = 1.5e-6, 0.015  # of a decode from files, on one core


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    settings: Settings
    backend: str
    store: Store | None
    exports_all: bool
    is_only_file: bool
    # Of an update, in which a new stock may have to wait:
    symbols: Symbols | None = None
    least_history: LeastHistory | None = None

    @classmethod
    def of(cls, held: Session, recipe: Recipe, n_files: int, symbols: Symbols | None = None) -> Job:
        backend = held.plan.backend
        settings = settings_of(held.state.decoder(backend))
        return cls(recipe, settings, backend, held.store, held.exports_all, n_files == 1 or recipe.concat, symbols)

    def parcel(self, shard: Shard) -> Parcel:
        """A store has all of a shard's standing, so that opening it needs no rows."""
        return Parcel(self.store.kept(shard, self._completed, self.exports_all) if self.store else shard, self.store)

    def _completed(self, shard: Shard) -> Shard:
        return with_today(with_totals(shard) if self.exports_all else shard, self.backend)

    def reader(self) -> Reader:
        return Reader(self.recipe, self.is_only_file, self.symbols)


class Ready(NamedTuple):
    prepared: list[Prepared]
    outcomes: list[Outcome]  # of the inputs that need no fit


@dataclass
class Done:
    parcels: list[Parcel] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    pools: list[Pool] = field(default_factory=list)  # for a folder's regime, while the rows are still in memory


def isolating(work: Callable[[Bars], _Result], bars: Bars) -> Iterator[_Result]:
    """Stocks on which ``work`` raises an error are halved, until the one at fault stands alone, and fails."""
    said = [(len(source.notes), len(source.warnings)) for source in bars.sources]
    try:
        result = work(bars)
    except Exception as error:
        if len(bars) == 1:
            bars.sources[0].error = error
            return
    else:
        yield result
        return
    for source, (n_notes, n_warnings) in zip(bars.sources, said, strict=True):
        del source.notes[n_notes:], source.warnings[n_warnings:]
    for half in np.array_split(np.arange(len(bars)), 2):
        yield from isolating(work, bars.take(half))


def _after_waiting(bars: Bars, waiting: dict[str, Panel]) -> list[Bars]:
    """The bars with the bars that earlier nights gave, joined by the rule that stored stocks go by."""
    batches = [bars.take([at for at, source in enumerate(bars.sources) if source.folder not in waiting])]
    for at in [at for at, source in enumerate(bars.sources) if source.folder in waiting and not bars.series]:
        earlier = waiting[bars.sources[at].folder]
        alone = on_fitted_clock(bars.take([at]), earlier.clock.zone if has_zone(earlier.clock.zone) else None, None)
        if alone.panel.clock.zone != earlier.clock.zone:
            kinds = kind_of_times(alone.panel.clock.zone), kind_of_times(earlier.clock.zone)
            alone.sources[0].fail(f"The new rows have {kinds[0]}, and those that wait {kinds[1]}.")
            continue
        batches.append(alone := continued(earlier.beside(alone.panel.like), alone, bool(earlier.is_intraday[0])).bars)
        alone.sources[0].n_rows = alone.panel.layout.n_rows
    return batches


def _prepare_piece(inputs: Sequence[Input], job: Job) -> Ready:
    def prepared_of(bars: Bars) -> list[Prepared]:
        batches = []
        for on_clock in in_exchange_time(bars, job.recipe) if not bars.series else [bars]:
            warn_of_prices(on_clock)
            batches.append(prepare(on_clock, replace(job.recipe, learned=None)))
        return list(filter(None, batches))

    reader = job.reader()
    waiting = {each.folder: each.waiting for each in inputs if each.waiting}
    given = reader.read(inputs)
    sources = [source for bars in given for source in bars.sources]
    given = by_kind(some for bars in given for some in _after_waiting(bars, waiting)) if waiting else given
    prepared = [each for bars in given for batch in isolating(prepared_of, bars) for each in batch]
    outcomes = list[Outcome]()
    if job.least_history and not job.recipe.joint:
        prepared, outcomes = job.least_history.sorted_out(given, prepared, job.recipe)
    waits = {outcome.folder for outcome in outcomes}
    outcomes += [
        Outcome.of_error(source, source.error) for source in sources if source.error and source.folder not in waits
    ]
    return Ready(prepared, reader.outcomes + outcomes)


def read_and_prepare(inputs: Sequence[Input], job: Job) -> Ready:
    most = piece_rows(inputs[0].held and inputs[0].held.bars.panel)
    pieces = [_prepare_piece(some, job) for some in in_groups(inputs, [each.n_rows for each in inputs], 1, 2 * most)]
    return Ready(
        [each for piece in pieces for each in piece.prepared], [each for piece in pieces for each in piece.outcomes]
    )


def _fitted(prepared: Sequence[Prepared], job: Job) -> tuple[list[Shard], list[Outcome]]:
    size = Workload(sum(each.rows.layout.n_rows for each in prepared), sum(map(len, prepared)))
    backend = backend_for(job.backend, size, first_device(each.rows.like for each in prepared))
    shards = decode(prepared, backend, job.settings) if prepared else []
    sources = [source for each in prepared for source in each.sources]
    return shards, [
        Outcome.of_error(each, each.error) if each.error else Outcome.of(each, "decoded") for each in sources
    ]


def _stored(shards: list[Shard], outcomes: list[Outcome], job: Job) -> Done:
    pools = [pool_of(shard) for shard in shards if job.store and has_returns(shard)]
    return Done(list(map(job.parcel, shards)), outcomes, pools)


def fit(prepared: Sequence[Prepared], job: Job) -> Done:
    return _stored(*_fitted(prepared, job), job)


def decode_inputs(inputs: Sequence[Input], job: Job) -> Done:
    prepared, unfitted = read_and_prepare(inputs, job)
    shards, outcomes = _fitted(prepared, job)
    del prepared  # the shards have a copy of its rows
    return _stored(shards, unfitted + outcomes, job)


def _failed(whose: Sequence[Input | Provenance], error: Exception) -> Done:
    return Done([], [Outcome.of_error(who, error) for who in whose])


def _in_stages(cores: Runner, gpus: Runner, tasks: Iterator[list[Input]], job: Job) -> Iterator[Done]:
    """The cores read and prepare, while the GPUs fit full groups."""
    settled: list[Done] = []

    def groups() -> Iterator[list[Prepared]]:
        group: list[Prepared] = []
        with closing(cores.map(read_and_prepare, tasks, job)) as results:
            for inputs, ready in results:
                settled.append(_failed(inputs, ready) if isinstance(ready, Exception) else Done([], ready.outcomes))
                group += [] if isinstance(ready, Exception) else ready.prepared
                if sum(each.rows.layout.n_rows for each in group) >= GROUP_ROWS:
                    yield group
                    group = []
        yield from [group] if group else []

    with closing(gpus.map(fit, groups(), job)) as results:
        for group, done in results:
            yield (
                _failed([source for each in group for source in each.sources], done)
                if isinstance(done, Exception)
                else done
            )
            while settled:
                yield settled.pop(0)
    yield from settled


def _check_memory(n_rows: int) -> None:
    if (needed := _BYTES_A_ROW * n_rows) > (free := available_memory()):
        raise MemoryError(
            f"A market of about {n_rows:,} rows needs some {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            "is free. Give it a folder with out=, and it is decoded shard by shard."
        )


def decode_all(held: Session, inputs: list[Input], job: Job) -> Iterator[Done]:
    """Decode the inputs on the runners that suit so much work."""
    if blocked := {each.folder: each for each in inputs if held.obstacle_to(each.folder)}:
        yield Done([], [Outcome.of(each, "failed", error=held.obstacle_to(each.folder)) for each in blocked.values()])
    if not (inputs := [each for each in inputs if each.folder not in blocked]):
        return
    sizes = [each.n_rows for each in inputs]
    workers = held.workers
    device = first_device(each.held.bars.panel.like for each in inputs if each.held)
    is_on_device = device is not None
    if not (held.store or is_on_device):
        _check_memory(sum(sizes))
    job = replace(job, backend=workers.settle_backend(Workload(sum(sizes), len(sizes)), device))
    gpus = workers.gpus()
    if is_on_device and gpus:
        cores = gpus
    elif held.store or not all(each.held for each in inputs):
        cores = workers.for_files(_SECONDS_A_ROW * sum(sizes) + _SECONDS_A_STOCK * len(sizes), len(inputs))
    else:
        cores = workers.for_arrays(sum(sizes), len(inputs))
    # Processes get several tasks each, so that they end together.
    n_parts = cores.n_workers * (1 if cores.shares_memory else 2)
    tasks = in_groups(inputs, np.maximum(sizes, SHARD_ROWS / SHARD_STOCKS).tolist(), n_parts, SHARD_ROWS)
    tasks = tasks if cores.shares_memory else map(detached, tasks)
    if gpus:
        yield from _in_stages(cores, gpus, tasks, job)
        return
    with closing(cores.map(decode_inputs, tasks, job)) as results:
        for group, done in results:
            yield _failed(group, done) if isinstance(done, Exception) else done


def in_rounds(
    inputs: list[Input],
    run: Callable[[list[Input]], Iterator[Done]],
    place: Callable[[Outcome], list[Input]],
    progress: Progress,
) -> Iterator[Done]:
    """A file of several symbols comes back split, and its parts go in a new round, once they have their ``place``."""
    n_done = 0
    while inputs:
        now, inputs, total = inputs, [], n_done + len(inputs)
        progress(n_done, total)
        with closing(run(now)) as results:  # type: ignore[type-var]
            for done in results:
                split = [outcome for outcome in done.outcomes if outcome.status == "split"]
                inputs += [part for outcome in split for part in place(outcome)]
                n_done = n_done + len(done.outcomes) - len(split)
                total = total - len(split)
                progress(n_done, total + len(inputs))
                yield done


def decode_into(held: Session, prices: Any, progress: Progress) -> list[Outcome]:
    """Each group is committed as it ends, so a run that is stopped resumes from there."""
    plan, earlier, recipe = held.plan, held.state, held.state.recipe
    files = list_files(paths_among(prices), plan.out, recipe.concat)
    inputs, unread = (
        (inputs_of(files, recipe, plan.symbol), [])
        if files
        else inputs_in_memory(prices, recipe, plan.symbol, bool(held.store))
    )
    inputs = placed(inputs + [Input(each.name, "", (), key=each.key) for each in unread], earlier)
    outcomes = [
        Outcome.of_error(each, source.error or ValueError())
        for each, source in zip(inputs[len(inputs) - len(unread) :], unread, strict=True)
    ]
    inputs = [replace(each, learned=None, waiting=None) for each in inputs[: len(inputs) - len(unread)]]
    held.workers.check(files, held.folder.path if held.folder else None)
    job = Job.of(held, recipe, len(files))
    by_folder = {each.folder: each for each in inputs}
    decoded: Pool | None = None

    def place(split: Outcome) -> list[Input]:
        del by_folder[split.folder]
        parts = [replace(each, learned=None, waiting=None) for each in placed(split.parts, earlier)]
        by_folder.update((each.folder, each) for each in parts)
        return parts

    def pages() -> Collection[str]:
        return by_folder.keys() if plan.has_pages(len(by_folder), earlier.settings["format"]) else []

    def committed() -> Iterator[list[Wanted]]:
        nonlocal decoded
        for done in in_rounds(inputs, lambda some: decode_all(held, some, job), place, progress):
            outcomes.extend(done.outcomes)
            for pool in done.pools:
                decoded = decoded.joined(pool) if decoded else pool
            if shards := [parcel.unpacked(held.store) for parcel in done.parcels]:
                held.commit(held.state.with_shards(shards))
            yield from (task for shard in shards if held.folder for task in held.export_tasks(shard, pages=pages()))

    held.run_exports(committed())
    outcomes = [
        replace(each, status="replaced") if each.status == "decoded" and each.folder in earlier.places else each
        for each in outcomes
    ]
    held.compact()
    held.export(pages=pages())
    outcomes = held.with_export_errors(outcomes)
    troubles = held.troubles_after(outcomes, by_folder, afresh=True)
    held.commit(replace(held.with_news_of_the_regime(held.state, decoded), troubles=troubles))
    held.write_overview()
    held.warnings += [] if recipe.concat else concat_hint(files)
    return [outcome for outcome in outcomes if outcome.status != "split"]
