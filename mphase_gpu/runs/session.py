"""One run's hold on a market: its state, and where it has a folder the lock, the store and the export."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from ..decoding.pooling import Pool
from ..decoding.regime import online_changes, with_regime
from ..decoding.shard import Shard
from ..decoding.standing import with_today
from ..decoding.state import State, Trouble, compacted
from ..export.folder import PAGE, RECORD, RUN, RUN_FILES, Folder, read_record
from ..export.lock import locked
from ..export.overview import INDEX, write_overview
from ..export.ownership import set_aside
from ..export.stocks import Exported, Wanted, export_stocks
from ..parallel.workers import Workers, in_groups
from ..store.arrays import DamagedStoreError, damaged
from ..store.shelves import MANIFEST, FolderShelf
from ..store.store import Parcel, Store
from ..support.words import cause_of
from .inputs import Input, Outcome
from .upgrading import clear_leftovers, earlier_state

Progress = Callable[[int, int], object]
FORMATS = ("csv", "parquet", "store")
_MOST_PAGES = 20
_EXPORT_SECONDS = 0.6  # of a task
_ADVICE = "Choose another --out, or add --overwrite."


@dataclass(frozen=True)
class Plan:
    """How a run goes, as against what it computes."""

    out: Path | None = None
    backend: str = "auto"
    symbol: str | None = None
    pages: bool | None = None
    overwrite: bool = False
    workers: int | None = None
    cluster: Any = None  # a Dask client, or a scheduler's address

    def has_pages(self, n_stocks: int, form: str) -> bool:
        return n_stocks <= _MOST_PAGES and form != "store" if self.pages is None else self.pages


def settings_in(path: Path) -> dict[str, Any] | None:
    """The settings that a folder was made with."""
    if run := read_record(path / RUN):
        return run["settings"]
    with suppress(FileNotFoundError, NotADirectoryError):
        return Store(FolderShelf(path)).read().settings
    return None


def read_state(store: Store, path: Path, keeps: bool = False) -> State:
    """The state of a folder of any release.

    With ``keeps``, an earlier one's stocks go into the store as they are read.
    """
    run = read_record(path / RUN)
    if store.shelf.has(MANIFEST):
        return store.read()
    if run is None:
        raise FileNotFoundError(f"{path} is not an output folder of mphase. Make one with mphase decode.")
    if run.get("store"):
        raise damaged(store.shelf, f"{MANIFEST} is missing")
    return earlier_state(path, run, store.kept if keeps else lambda shard: shard)


@dataclass
class Session:
    state: State
    plan: Plan
    workers: Workers
    folder: Folder | None = None
    store: Store | None = None
    warnings: list[str] = field(default_factory=list)
    exported: dict[str, Exported] = field(default_factory=dict)  # by folder

    @property
    def exports_all(self) -> bool:
        return self.folder is not None and self.folder.format != "store"

    def commit(self, state: State) -> State:
        """Store the state. From here on, every reader sees that state."""
        if self.store and self.folder:
            shards = [with_today(shard, self.plan.backend) for shard in state.shards]
            state = self.store.commit(replace(state, shards=shards))
            self.folder.remember(store=True)
        self.state = state
        return state

    def with_news_of_the_regime(self, state: State, decoded: Pool | None = None) -> State:
        """A folder keeps it current. In memory it waits until it is wanted."""
        if not self.folder or len(state.places) < 2:
            return state
        told = {(change["tick"], change["to_phase"]) for change in online_changes(state.regime)}
        state = with_regime(state, self.plan.backend, decoded)
        news = [each for each in online_changes(state.regime) if (each["tick"], each["to_phase"]) not in told]
        return replace(state, untold_regime=state.untold_regime + news)

    def compact(self) -> None:
        shards = [self.store.kept(shard) if self.store else shard for shard in compacted(self.state.shards)]
        if len(shards) < len(self.state.shards):
            self.commit(replace(self.state, shards=shards))

    def troubles_after(self, outcomes: Iterable[Outcome], inputs: dict[str, Input], afresh: bool) -> dict[str, Trouble]:
        """Why each stock failed or waits is kept until a run gets through with it."""
        state = self.state
        outcomes = list(outcomes)
        done = {outcome.folder for outcome in outcomes}
        # A failed file that is no stock is forgotten: tomorrow's has another name.
        troubles = {
            folder: trouble
            for folder, trouble in state.troubles.items()
            if (folder not in done and not afresh and (folder in state.places or self._has_files(folder)))
            or folder in state.waiting
        }
        for outcome in outcomes:
            if outcome.error or outcome.status == "waiting":
                files = (
                    " ".join(path.name for path in inputs[outcome.folder].paths[:20])
                    if outcome.folder in inputs
                    else ""
                )
                troubles[outcome.folder] = Trouble(
                    outcome.name, outcome.key, outcome.status, outcome.error or outcome.remarks[0], files
                )
        return dict(sorted(troubles.items()))

    def _has_files(self, name: str) -> bool:
        return self.folder is not None and (self.folder.path / name / RECORD).exists()

    def export_tasks(
        self, shard: Shard, asked: Collection[str] = (), pages: Collection[str] = ()
    ) -> list[list[Wanted]]:
        """The files to export, in tasks.

        With the store alone, only the stocks that are ``asked`` for have files, and those that were before.
        """
        assert self.folder
        parcel = Parcel(shard, self.store)
        wanted = [
            Wanted(parcel, at, stock.folder in pages)
            for at, stock in enumerate(shard.stocks)
            if stock.folder not in self.exported
            and (self.exports_all or stock.folder in asked or stock.folder in pages or self._has_files(stock.folder))
        ]
        return list(in_groups(wanted, list(map(self._seconds, wanted)), 1, _EXPORT_SECONDS))

    def _seconds(self, wanted: Wanted) -> float:
        assert self.folder
        shard = wanted.parcel.shard
        has_page = wanted.page or (self.folder.path / shard.stocks[wanted.at].folder / PAGE).exists()
        return 0.008 + 2e-7 * shard.rows.counts[wanted.at] + 0.3 * has_page

    def run_exports(self, tasks: Iterator[list[Wanted]], seconds: float = 0, progress: Progress | None = None) -> None:
        """``tasks`` may still be in the making. The runner is chosen at the first, by the ``seconds`` of all."""
        if not (first := next(tasks, None)):
            return
        runner = self.workers.for_files(seconds, max(int(seconds / _EXPORT_SECONDS), len(first)) if seconds else 1)
        template = self.state.decoder(self.plan.backend)
        with closing(runner.map(export_stocks, chain([first], tasks), self.folder, template)) as results:
            for group, result in results:
                if isinstance(result, DamagedStoreError):
                    raise result
                if isinstance(result, Exception):
                    result = [
                        Exported(each.parcel.shard.stocks[each.at].folder, error=cause_of(result)) for each in group
                    ]
                self.exported |= {each.folder: each for each in result}
                self.warnings += [sentence for each in result for sentence in each.set_aside]
                if progress:
                    progress(len(self.exported), len(self.state.places))

    def export(
        self, asked: Collection[str] = (), pages: Collection[str] = (), progress: Progress | None = None
    ) -> None:
        """Makes every stock's files current, whatever has left them behind."""
        if self.folder:
            tasks = [task for shard in self.state.shards for task in self.export_tasks(shard, asked, pages)]
            self.run_exports(iter(tasks), sum(self._seconds(each) for task in tasks for each in task), progress)

    def obstacle_to(self, name: str) -> str:
        """Why a new stock cannot have that folder; empty if it can."""
        if not self.folder or self.folder.format == "store" or self.plan.overwrite or name in self.state.places:
            return ""
        cause = f"{self.folder.path / name} exists and is not a result of mphase. Move it, or add --overwrite."
        return cause if self.folder.is_in_the_way(name) else ""

    def with_export_errors(self, outcomes: list[Outcome]) -> list[Outcome]:
        """The store has such a stock, so the next run only needs to write its files."""
        failed = {folder: each.error for folder, each in self.exported.items() if each.error}
        stocks = (self.state.places[folder].stock for folder in failed)
        errors = [Outcome(stock.name, stock.folder, stock.key, "failed", failed[stock.folder]) for stock in stocks]
        return sorted(
            [*(each for each in outcomes if each.folder not in failed), *errors], key=lambda each: each.folder
        )

    def write_overview(self, is_asked: bool = False) -> None:
        if self.folder:
            is_whole = is_asked or self.exports_all or (self.folder.path / INDEX).exists()
            self.warnings += write_overview(self.state, self.folder, is_whole, self.workers.n_cores, self.commit)


def _state_to_go_on_from(store: Store, path: Path, settings: dict[str, Any], overwrite: bool, told: list[str]) -> State:
    """The stored state for a decode, which must replace nothing unasked."""
    run = read_record(path / RUN)
    taken = [path / name for name in RUN_FILES if os.path.lexists(path / name)]
    if run is None and not store.shelf.has(MANIFEST):
        if taken and not overwrite:
            raise FileExistsError(f"{taken[0]} exists and is not from mphase. {_ADVICE}")
        return State(settings)
    try:
        earlier = store.read().settings if store.shelf.has(MANIFEST) else (run or {})["settings"]
        if not (changed := [name for name, value in settings.items() if earlier.get(name) != value]):
            return read_state(store, path, keeps=True)
    except DamagedStoreError:
        if not overwrite:
            raise
        told += [set_aside(shelf, path) for shelf in [FolderShelf(path).path] if shelf.exists()]
        return State(settings)
    has_results = (store.shelf.has(MANIFEST) and store.read().shards) or any(path.glob(f"*/{RECORD}"))
    if has_results and not overwrite:
        raise FileExistsError(f"{path} holds results of other settings ({', '.join(changed)}). {_ADVICE}")
    return State(settings)


@contextmanager
def session(plan: Plan, state: State | None = None, store: Store | None = None) -> Iterator[Session]:
    """``state`` is that of a market in memory, or the empty one of a decode. Without one, the folder must have it."""
    with ExitStack() as stack:
        if plan.out is None:
            assert state
            yield Session(
                state, plan, Workers(stack, plan.backend, plan.workers, plan.cluster, __package__ + ".updating")
            )
            return
        path = Path(os.path.abspath(plan.out))
        told = list[str]()
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file. Give --out a folder.")
        if state:
            path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locked(path))
        store = store or Store(FolderShelf(path))
        if state:
            state = _state_to_go_on_from(store, path, state.settings, plan.overwrite, told)
        else:
            state = read_state(store, path, keeps=True)
        folder = Folder(path, state.settings)
        moved = stack.enter_context(folder.opened())
        moved += told
        workers = Workers(stack, plan.backend, plan.workers, plan.cluster, __package__ + ".updating")
        held = Session(state, plan, workers, folder, store, moved)
        if state.shards or state.waiting:  # an earlier release's folder gains its store here
            held.commit(state if state.regime or len(state.places) < 2 else with_regime(state, plan.backend))
            clear_leftovers(path)
        yield held
        if store.shelf.has(MANIFEST):
            FolderShelf(path).keep_only(set(store.names_in_use()))
