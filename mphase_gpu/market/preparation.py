"""The command's way from files to X, recorded so that new files can be prepared alike."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..reading.bars import Reading, as_bars, joined, of_sheet, pick_symbol
from ..reading.cells.times import NoDateError
from ..reading.cells.zones import localize
from ..reading.containers.formats import stem
from ..reading.grid import texts
from ..reading.options import ReadOptions
from ..reading.prices import price_rows
from ..reading.sessions import bar_length, parse_hours
from ..reading.sheet import Sheet
from ..reading.tidying import MADE_BARS, floor, oldest_first, resample
from ..support.checks import require
from ..support.zones import zone_of, zone_text
from .columns import (
    ACTIVITY,
    bar_features,
    choose_hours,
    joint_returns,
    keep_hours,
    lost_in_joining,
)
from .continuing import continued, last_bars
from .daily_shape import Profile, daily_profile, divide_by_profile, has_daily_shape
from .drift import default_columns
from .ranges import is_thin, with_every_range


@dataclass(frozen=True)
class Recipe:
    """Saved with a model, so its fields are part of that format."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    columns: list[str] | None = None  # a table's own columns, as they are
    joint: bool = False
    hours: str = "auto"
    resample: str | None = None
    deseasonalize: bool | None = None  # None: where there is a daily shape, and days enough to learn it
    concat: bool = False
    # What the first preparation settled:
    features: list[str] | None = None
    profile: Profile | None = None
    bar_seconds: float | None = None
    zone: str | None = None
    thin: bool | None = None  # whether the bars had too few ranges to use

    def __post_init__(self) -> None:
        if self.hours not in ("auto", "all", "us"):
            parse_hours(self.hours)
        known = self.resample is None or re.fullmatch(r"[1-9]\d*(s|min|h|D)", self.resample) is not None
        require(known, "resample", "a length such as 30s, 5min, 1h or 1D", self.resample)
        if self.joint and self.columns:
            raise ValueError("--joint decodes returns, and --columns a table's own columns. Choose one.")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Recipe:
        return replace(cls(**saved), reading=ReadOptions(**saved["reading"]))


@dataclass(frozen=True)
class Prepared:
    features: pd.DataFrame
    described: pd.DataFrame  # the features, and the volume and trades whether or not they are decoded
    close: pd.Series | None  # for a report's first figure
    recipe: Recipe
    rows_read: int
    merged: bool  # whether rows were combined into bars
    notes: list[str]
    warnings: list[str]
    last_bars: dict[str, pd.DataFrame]  # of each series, for later rows to go on from

    def row_count(self) -> str:
        used, holes = len(self.features), int(self.features.isna().any(axis=1).sum())
        merged = " or merged" if self.merged else ""
        text = f"Used {used:,} of {self.rows_read:,} rows ({self.rows_read - used:,} dropped{merged})"
        text += f", with the columns {', '.join(map(str, self.features.columns[:12]))}" + ", ..." * (
            self.features.shape[1] > 12
        )
        return text + (f". {holes:,} have a blank and get phase -1." if holes else ".")


class Source:
    """One file that has been read, or many that are joined: bars by symbol or, for ``columns``, tables."""

    def __init__(self, paths: Sequence[Path], recipe: Recipe) -> None:
        self.paths, self._recipe, self.is_table = tuple(paths), recipe, False
        self.path = Path(os.path.commonpath(paths))
        self.reading = joined(paths, self._read) if recipe.concat else self._read(paths[0])
        if self.is_table:
            self.reading.frames = {symbol: oldest_first(rows) for symbol, rows in self.reading.frames.items()}
        else:
            as_bars(self.reading, self.path, recipe.reading)
        self.frames, self.rows = self.reading.frames, self.reading.n_rows

    def _read(self, path: Path) -> Reading:
        columns = self._recipe.columns or []
        sheet, derived = (
            Sheet(path, self._recipe.reading, columns),
            [name for name in ("return", "range") if name in columns],
        )
        self.is_table = bool(columns) and all(sheet.find(name) is not None for name in derived[:1])
        return of_sheet(
            sheet,
            partial(_tables, columns=columns)
            if self.is_table
            else partial(price_rows, may_be_one_day=self._recipe.concat),
        )


def _tables(sheet: Sheet, columns: list[str]) -> dict[str, pd.DataFrame]:
    if sheet.grid.names is None:  # its fields have the names that their values gave them
        found = price_rows(sheet)
        if absent := [name for name in columns for rows in found.values() if name.lower() not in rows]:
            raise ValueError(f"{sheet.grid.path} has no header, and no {absent[0]!r} among its bars. Use --names.")
        return {
            symbol: rows[[name.lower() for name in columns]].set_axis(columns, axis=1) for symbol, rows in found.items()
        }
    positions = []
    for name in columns:
        if (position := sheet.find(name)) is None:
            raise ValueError(f"{sheet.grid.path} has no column {name!r}. It has: {', '.join(sheet.names.values())}.")
        positions.append(position)
    try:
        index = sheet.times
    except NoDateError:
        index = sheet.times = None  # a plain counter named "time" or "t"
    if index is None:
        index = pd.RangeIndex(len(sheet.grid.lines), name="time")
        sheet.grid.note("The table has no dates, so rows are numbered from 0 in the order of the file.")
    values = sheet.numbers(positions)
    table = pd.DataFrame({name: values[at] for name, at in zip(columns, positions, strict=True)}, index=index)
    return sheet.split(table, by_symbol=sheet.symbol_position not in positions)


def _chosen_frames(sources: Sequence[Source], symbol: str | None, joint: bool) -> dict[str, pd.DataFrame]:
    frames: dict[str, pd.DataFrame] = {}
    for source in sources:
        own = {symbol: pick_symbol(source.frames, symbol, source.path)} if symbol is not None else source.frames
        if len(own) > 1 and not joint:
            raise ValueError(f"{source.path} holds {len(own)} symbols. Pick one with --symbol.")
        for name, frame in own.items():
            if (name := name or stem(source.path)) in frames:
                raise ValueError(f"Two of the inputs are named {name!r}. Rename one of the files.")
            frames[name] = frame
    return frames


def prepare(
    sources: Sequence[Source], symbol: str | None, recipe: Recipe, earlier: dict[str, pd.DataFrame] | None = None
) -> Prepared:
    """``earlier`` is the ``last_bars`` of the rows that these follow."""
    notes = texts([note for source in sources for note in source.reading.notes], symbol)
    warnings = texts([warning for source in sources for warning in source.reading.warnings], symbol)
    frames, is_table = _chosen_frames(sources, symbol, recipe.joint), sources[0].is_table
    if recipe.zone:
        frames = {name: _in_zone(frame, recipe.zone, notes) for name, frame in frames.items()}
    first = next(iter(frames.values()))
    rows_read = sources[0].rows if len(sources) == len(sources[0].frames) == 1 else max(map(len, frames.values()))
    hours = "all" if is_table and recipe.hours == "auto" else choose_hours(recipe.hours, first)
    timed = isinstance(first.index, pd.DatetimeIndex)

    if length := recipe.resample:
        if not timed or (len(first) > 1 and pd.Timedelta(length) < bar_length(first.index)):
            raise ValueError(f"--resample {length} needs rows with times that are at most that far apart.")
        if pd.Timedelta(length) >= pd.Timedelta(days=1):
            # A day's bar takes in the whole day, unless the user named hours.
            named = "all" if recipe.hours in ("auto", "us") else recipe.hours
            frames, hours = {name: keep_hours(frame, named, notes) for name, frame in frames.items()}, named
        for name, frame in frames.items():
            frames[name] = frame.groupby(floor(frame.index, length)).mean() if is_table else resample(frame, length)
        first = next(iter(frames.values()))
        notes.append(f"Rows were combined into bars of {length}.")

    begins = first.index[0]
    if not recipe.joint:
        frames = {"": first}
    if earlier and not is_table:
        frames = {name: continued(earlier.get(name), frame) for name, frame in frames.items()}
        first = next(iter(frames.values()))
    if is_table:
        features = first
    elif recipe.joint:
        features = joint_returns(_as_fitted(frames, recipe.features))
        notes.append(f"Returns of {features.shape[1]} stocks were taken at the times that all of them share.")
        warnings += lost_in_joining(frames)
    else:
        activity = [name for name in ACTIVITY if name in first and earlier]
        features = bar_features(first, notes, [*(recipe.features or recipe.columns or ()), *activity])
    if not (length and pd.Timedelta(length) >= pd.Timedelta(days=1)):
        features = keep_hours(features, hours, notes, None if "volume" in features else first.get("volume"))
    decoded, thin = list(features), recipe.thin
    if not is_table and not recipe.joint:
        decoded = recipe.features or recipe.columns or default_columns(features, notes)
        if "range" in decoded:
            thin = is_thin(features) if thin is None else thin
            features = with_every_range(features, thin, notes)

    bar_seconds = bar_length(first.index).total_seconds() if timed and len(first) > 5 else recipe.bar_seconds
    if recipe.bar_seconds and bar_seconds and not 2 / 3 < bar_seconds / recipe.bar_seconds < 3 / 2:
        found, fitted = (pd.Timedelta(seconds=seconds) for seconds in (bar_seconds, recipe.bar_seconds))
        raise ValueError(f"These bars are {found} apart, but the model was fitted on bars {fitted} apart.")
    is_unasked = recipe.deseasonalize is None and not is_table and has_daily_shape(features[decoded])
    profile = recipe.profile or (daily_profile(features) if recipe.deseasonalize or is_unasked else None)
    if profile:
        features = divide_by_profile(features, profile)
        notes.append(
            "Each column was divided by its typical size at that time of day"
            + ", or the phases would follow the clock; --no-deseasonalize keeps the daily shape" * is_unasked
            + "."
        )
    zone = zone_text(first.index.tz) if timed and first.index.tz else None
    settled = replace(
        recipe,
        deseasonalize=profile is not None,
        hours=hours,
        features=decoded,
        thin=thin,
        profile=profile,
        bar_seconds=bar_seconds,
        zone=zone,
    )
    if earlier:
        features = features[features.index >= begins]
    close = None if is_table or recipe.joint else first["close"].reindex(features.index)
    last = (
        {}
        if is_table or not len(features)
        else {name: last_bars(bars, features.index[-1]) for name, bars in frames.items()}
    )
    merged = bool(length) or MADE_BARS in notes
    return Prepared(features[decoded], features, close, settled, rows_read, merged, notes, warnings, last)


def _in_zone(frame: pd.DataFrame, zone: str, notes: list[str]) -> pd.DataFrame:
    """A model's hours and daily shape are on its own clock, which a few new rows are too few to show."""
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    if frame.index.tz is None:
        notes.append(f"The times have no zone, so they were taken to be in the model's, {zone}; see --timezone.")
    return frame.set_axis(localize(frame.index, zone_of(zone)))


def _as_fitted(frames: dict[str, pd.DataFrame], names: list[str] | None) -> dict[str, pd.DataFrame]:
    if absent := [name for name in names or [] if name not in frames]:
        raise ValueError(f"The model was fitted on {', '.join(names or [])}; no file or symbol is named {absent[0]!r}.")
    return {name: frames[name] for name in names or frames}
