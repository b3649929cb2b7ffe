"""A worker's first job: the bars of its inputs."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..export.folder import folder_names
from ..market.bars import Bars, Digest, Provenance, by_kind
from ..market.checks import in_exchange_time
from ..market.joint import as_one
from ..market.recipe import Recipe
from ..market.sources import Source, read_source
from ..market.typed import understood, without_factor
from ..panel.panel import Panel
from ..reading.cells.zones import zone_in_name
from ..reading.containers.columnar import typed_columns
from ..reading.containers.formats import stem
from ..reading.containers.source import check_size
from ..reading.grid import texts
from .inputs import Input, Outcome, held_bars, held_inputs


@dataclass(frozen=True)
class Symbols:
    """How the market's stocks have come so far, which guides an update."""

    known: frozenset[str]  # their names and symbols
    are_in_shared_files: bool


def _opened(path: Path) -> io.BufferedReader:
    check_size(path.stat().st_size, path)
    return path.open("rb")


def _sha256_of(path: Path) -> str:
    with _opened(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(each: Input, recipe: Recipe, content: bytes | None) -> Digest:
    """``content`` is that of its only file, if it has been read."""
    files = [[path.name, hashlib.sha256(content).hexdigest() if content else _sha256_of(path)] for path in each.paths]
    if recipe.concat:  # thousands of names would be repeated for every symbol
        files = [[f"{len(files):,} files", hashlib.sha256(json.dumps(files).encode()).hexdigest()]]
    return {"files": files, "symbol": each.symbol}


def _joint_bars(sources: Sequence[Source], who: Provenance, recipe: Recipe) -> Bars:
    panels = {}
    for source in sources:
        for symbol in source.frames:
            if (name := symbol or stem(source.path)) in panels:
                raise ValueError(f"Two of the inputs are named {name!r}. Rename one of the files.")
            bars = source.bars(symbol, who)
            (bars,) = [bars] if recipe.learned or recipe.features else in_exchange_time(bars, recipe)
            panels[name] = bars.panel
            who = replace(who, learned=bars.sources[0].learned, n_rows=max(who.n_rows, len(source.frames[symbol])))
    who.notes = texts([note for source in sources for note in source.reading.notes], None)
    who.warnings = texts([warning for source in sources for warning in source.reading.warnings], None)
    return as_one(panels, who)


def sources_of(paths: Sequence[Path], recipe: Recipe) -> list[Source]:
    return [read_source(some, recipe) for some in ([paths] if recipe.concat else zip(paths))]


def one_stock_of(sources: Sequence[Source], who: Provenance, recipe: Recipe) -> Bars:
    if recipe.joint:
        return _joint_bars(sources, who, recipe)
    (source,) = sources
    if who.symbol is None and len(source.frames) > 1:
        raise ValueError(f"{source.path} holds {len(source.frames)} symbols. Pick one with --symbol.")
    symbol = next(iter(source.frames)) if who.symbol is None else source.reading.pick(who.symbol, source.path)
    return source.bars(symbol, replace(who, symbol=who.symbol or symbol or None))


@dataclass
class Reader:
    recipe: Recipe
    is_only_file: bool  # so that its symbols need not say which file they are from
    symbols: Symbols | None = None
    bars: list[Bars] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)  # of the inputs that give no bars

    def _must_split(self, each: Input, source: Source) -> bool:
        """Whether the files hold symbols that are stocks of their own."""
        first, *others = source.frames
        if each.symbol is not None or self.recipe.joint:
            return False
        if others or not self.symbols or first in ("", each.name, each.own_symbol):
            return bool(others) or (self.recipe.concat and first != each.name)
        return self.recipe.concat or first in self.symbols.known or self.symbols.are_in_shared_files

    def _parts(self, each: Input, source: Source, digest: Digest) -> list[Input]:
        """No plain name holds a "+", so a file's symbols cannot collide with other files."""
        name, folder = ("", "") if self.is_only_file else (f"{each.name}+", f"{each.folder}+")
        symbols = list(source.frames)
        parts = [
            source.bars(symbol, Provenance(name + symbol, folder + safe, None, symbol, digest | {"symbol": symbol}))
            for symbol, safe in zip(symbols, folder_names(symbols, symbols), strict=True)
        ]
        return held_inputs(by_kind(parts), each.paths)

    def _read_by_guessing(self, each: Input, digest: Digest) -> None:
        recipe = replace(self.recipe, learned=each.learned or self.recipe.learned)
        try:
            sources = sources_of(each.paths, recipe)
        except ValueError:
            if each.learned or not recipe.learned:
                raise
            # A new stock's file is read as the market's others were, and if that fails, by what it shows itself.
            sources = sources_of(each.paths, recipe := replace(recipe, learned=None))
        if self._must_split(each, sources[0]):
            self.outcomes.append(Outcome.of(each, "split", parts=self._parts(each, sources[0], digest)))
        else:
            self.bars.append(one_stock_of(sources, each.provenance(digest), recipe))

    def _plain_parquet(self, each: Input) -> bytes | None:
        """The content of a file that may need no guessing."""
        learned = each.learned or self.recipe.learned
        is_plain = not (
            self.recipe.concat
            or self.recipe.joint
            or each.symbol
            or (learned and (learned.names or learned.are_trades))
        )
        if each.held or not is_plain or each.paths[0].suffix.lower() not in (".parquet", ".pq"):
            return None
        with _opened(each.paths[0]) as file:
            return file.read()

    def _typed(self, each: Input, content: bytes, digest: Digest) -> Bars | None:
        """A Parquet file of times and numbers."""
        table = typed_columns(content, each.paths[0])
        if not table or zone_in_name(table[0]):
            return None
        source = replace(each.provenance(digest), n_rows=len(table[1]))
        return Bars(Panel.of_one(table[1], table[2]), [source])

    def _fail(self, each: Input, error: Exception) -> None:
        self.outcomes.append(Outcome.of_error(each, error, is_night=self.symbols is not None))

    def read(self, inputs: Sequence[Input]) -> list[Bars]:
        """The inputs' bars, by kind. An input that is the one that the market knows is skipped."""
        typed = []
        by_folder = {each.folder: each for each in inputs}
        held = []
        for each in inputs:
            try:
                content = self._plain_parquet(each)
                digest = (
                    each.held.bars.sources[each.held.at].input if each.held else digest_of(each, self.recipe, content)
                )
                if digest and digest == each.known:
                    self.outcomes.append(Outcome.of(each, "skipped"))
                elif each.held:
                    held.append(each)
                elif digest and content and (bars := self._typed(each, content, digest)):
                    typed.append(bars)
                elif digest:
                    self._read_by_guessing(each, digest)
            except Exception as error:
                self._fail(each, error)
        for given in by_kind(typed):
            bars, doubted = understood(given, self.recipe)
            self.bars.append(without_factor(bars))
            for source in doubted.sources:
                try:
                    self._read_by_guessing(by_folder[source.folder], source.input)  # type: ignore[arg-type]
                except Exception as error:
                    self._fail(by_folder[source.folder], error)
        return by_kind(self.bars + held_bars(held))
