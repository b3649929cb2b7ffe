"""From what a user gives to one ``Input`` for each stock, and what became of each."""

from __future__ import annotations

import errno
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..decoding.overlap import RevisedError
from ..decoding.state import State
from ..export.folder import RECORD, RUN_FILES, folder_names
from ..market.bars import Bars, Digest, Provenance, by_kind
from ..market.given import read_given
from ..market.joint import as_one
from ..market.recipe import Recipe
from ..panel.panel import Panel
from ..reading.containers.formats import SUFFIXES, is_table_file, stem
from ..reading.grid import NoRowsError
from ..reading.joining import files_below
from ..reading.options import Learned
from ..reading.partitions import by_symbol_key, is_store
from ..support.records import altered
from ..support.words import cause_of

_BYTES_A_ROW = 30  # of a file, for an estimate of its rows


class Held(NamedTuple):
    """One stock of bars that are in memory."""

    bars: Bars
    at: int


@dataclass(frozen=True)
class Input:
    name: str
    folder: str
    paths: tuple[Path, ...]  # several for a joint decode, or to be joined
    symbol: str | None = None
    held: Held | None = None  # where the bars have been read already
    key: int | None = None  # the name, where the caller's was a number
    # What the market knows of the stock:
    known: Digest | None = None  # the input with which there is nothing to do
    own_symbol: str | None = None
    learned: Learned | None = None
    waiting: Panel | None = None

    @property
    def n_rows(self) -> int:
        """An estimate, where they are still in files."""
        if self.held:
            return int(self.held.bars.panel.layout.lengths[self.held.at])
        return sum(path.stat().st_size for path in self.paths if path.exists()) // _BYTES_A_ROW + 1

    def provenance(self, digest: Digest | None) -> Provenance:
        return Provenance(self.name, self.folder, self.key, self.symbol, digest)


@dataclass(frozen=True)
class Outcome:
    name: str
    folder: str
    key: int | None
    status: str  # decoded, replaced, updated, refitted, skipped, waiting, revised, failed, or split
    error: str = ""
    remarks: list[str] = field(default_factory=list)  # why it waits, or warnings where nothing was written
    parts: list[Input] = field(default_factory=list)  # of a file that is split: its symbols, with their bars
    waiting: Panel | None = None

    @classmethod
    def of(cls, who: Input | Provenance, status: str, **more: Any) -> Outcome:
        return cls(who.name, who.folder, who.key, status, **more)

    @classmethod
    def of_error(cls, who: Input | Provenance, error: BaseException, is_night: bool = False) -> Outcome:
        if is_night and isinstance(error, NoRowsError):  # a holiday, or a stock that was not traded
            return cls.of(who, "skipped", remarks=[str(error)])
        return cls.of(who, "revised" if isinstance(error, RevisedError) else "failed", error=cause_of(error))


def paths_among(prices: Any) -> list[Path]:
    """None, unless ``prices`` is a path or a list of them."""
    paths = [prices] if isinstance(prices, str | os.PathLike) else prices
    are_paths = isinstance(paths, Sequence) and all(isinstance(path, str | os.PathLike) for path in paths)
    return list(map(Path, paths)) if are_paths else []


def list_files(inputs: Sequence[Path], out: Path | None = None, nested: bool = False) -> list[Path]:
    files = []
    for given in inputs:
        path = Path(os.path.abspath(given))
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(given))
        listed = [path]
        if path.is_dir():
            listed = files_below(path) if nested else list(filter(is_table_file, sorted(path.iterdir())))
            if out and path.resolve() == out.resolve():
                listed = [each for each in listed if each.name not in RUN_FILES and not (each.parent / RECORD).exists()]
            if not listed:
                advice = "" if nested else " --concat searches subfolders too, and joins their files by symbol."
                raise ValueError(f"{given} holds no file ending in {', '.join(SUFFIXES)}.{advice}")
        files += listed
    return list(dict.fromkeys(files))


def with_partitions(recipe: Recipe, paths: Sequence[Path]) -> Recipe:
    """A partitioned store is joined with no flag."""
    return replace(recipe, concat=True) if any(map(is_store, paths)) else recipe


def inputs_of(files: list[Path], recipe: Recipe, symbol: str | None) -> list[Input]:
    if recipe.joint:
        return [Input(f"{len(files)} files jointly" if len(files) > 1 else stem(files[0]), "joint", tuple(files))]
    if recipe.concat and symbol in (by_symbol := by_symbol_key(files)):
        return [Input(symbol, folder_names([symbol], [symbol])[0], tuple(by_symbol[symbol]), symbol)]
    if recipe.concat and by_symbol and not symbol:  # each worker reads only its own stocks
        return [
            Input(name, safe, tuple(by_symbol[name]))
            for name, safe in zip(by_symbol, folder_names([*by_symbol], [*by_symbol]), strict=True)
        ]
    if recipe.concat:
        name = symbol or f"{len(files):,} joined files"
        return [Input(name, folder_names([name], [name])[0], tuple(files), symbol)]
    names = [symbol if symbol and len(files) == 1 else stem(path) for path in files]
    folders = folder_names(names, list(map(str, files)))
    clash = {name for name, count in Counter(names).items() if count > 1}
    shown = [folder if name in clash else name for name, folder in zip(names, folders, strict=True)]
    return [Input(name, folder, (path,), symbol) for name, folder, path in zip(shown, folders, files, strict=True)]


def held_inputs(many: Sequence[Bars], paths: tuple[Path, ...] = ()) -> list[Input]:
    return [
        Input(source.name, source.folder, paths, source.symbol, Held(bars, at), source.key)
        for bars in many
        for at, source in enumerate(bars.sources)
    ]


def inputs_in_memory(
    prices: Any, recipe: Recipe, symbol: str | None, wants_digests: bool, known: Collection[Any] = ()
) -> tuple[list[Input], list[Provenance]]:
    """The stocks in memory as inputs, and those that could not be read. None has a folder yet."""
    given = read_given(prices, recipe, wants_digests, known)
    inputs = [each for each in held_inputs(given.bars) if symbol in (None, each.name)]
    failed = [source for source in given.failed if symbol in (None, source.name)]
    if not (inputs or failed or (known and not symbol)):
        raise ValueError(f"The prices hold no stock named {symbol!r}." if symbol else "The prices hold no stock.")
    if not recipe.joint:
        return inputs, failed
    for source in failed:
        raise source.error or ValueError
    helds = {
        each.name: each.held for each in sorted(inputs, key=lambda each: given.names.index(each.name)) if each.held
    }
    sources = [held.bars.sources[held.at] for held in helds.values()]
    who = Provenance(
        "joint", "joint", input=given.joint_digest(), n_rows=max((each.n_rows for each in sources), default=0)
    )
    who.warnings = [f"{source.name}: {text}" for source in sources for text in source.warnings]
    panels = {name: held.bars.panel.take([held.at]) for name, held in helds.items()}
    return held_inputs([as_one(panels, who)] if panels else []), []


def placed(inputs: Sequence[Input], state: State, by_symbol: bool = False) -> list[Input]:
    """Give each input the folder of its stock: the one of its name, or ``by_symbol`` of its symbol.

    A new stock gets a folder that no other has, on any file system.
    """
    stocks = {folder: place.stock for folder, place in state.places.items()}
    by_name = {trouble.name: folder for folder, trouble in state.troubles.items() if folder in state.waiting}
    by_name |= {stock.name: folder for folder, stock in stocks.items()}
    of_symbols = defaultdict[str | None, list[str]](list)
    for known in stocks.values() if by_symbol else ():
        of_symbols[known.input["symbol"] or known.symbol].append(known.folder)

    def folder_of(each: Input) -> str | None:
        if each.name in by_name or not (by_symbol and each.symbol):
            return by_name.get(each.name)
        return of_symbols[each.symbol][0] if len(of_symbols[each.symbol]) == 1 else by_name.get(each.symbol)

    folders = list(map(folder_of, inputs))
    taken = {folder.casefold() for folder in (*stocks, *state.waiting)}
    unplaced = [
        each.name
        for each, folder in zip(inputs, folders, strict=True)
        if not folder and (not each.folder or each.folder.casefold() in taken)
    ]
    free = dict(zip(unplaced, folder_names(unplaced, unplaced, taken), strict=True)) if unplaced else {}
    places = []
    for each, folder in zip(inputs, folders, strict=True):
        if stock := stocks.get(folder or ""):
            each = altered(
                each,
                name=stock.name,
                folder=stock.folder,
                known=stock.input,
                own_symbol=stock.symbol,
                learned=stock.learned,
            )
        else:
            each = altered(
                each, folder=folder or free.get(each.name, each.folder), waiting=state.waiting.get(folder or "")
            )
        places.append(each)
    return places


def held_bars(inputs: Sequence[Input]) -> list[Bars]:
    """The bars of the inputs that hold theirs in memory, with sources of their own to write in."""
    groups = defaultdict[int, list[tuple[Input, Held]]](list)
    for each in inputs:
        if each.held:
            groups[id(each.held.bars)].append((each, each.held))
    held_stocks = []
    for same in groups.values():
        bars = same[0][1].bars.take([held.at for _, held in same])
        sources = [
            altered(source, name=each.name, folder=each.folder, notes=[*source.notes], warnings=[*source.warnings])
            for source, (each, _) in zip(bars.sources, same, strict=True)
        ]
        held_stocks.append(replace(bars, sources=sources))
    return held_stocks


def detached(inputs: list[Input]) -> list[Input]:
    """The inputs for another process: with their own bars, not those of all the stocks that they were read with."""
    helds = {
        source.folder: Held(bars, at) for bars in by_kind(held_bars(inputs)) for at, source in enumerate(bars.sources)
    }
    return [altered(each, held=helds.get(each.folder)) for each in inputs]
