"""The command's way from what it has read to X."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..reading.cells.zones import localize
from ..reading.containers.formats import stem
from ..reading.grid import texts
from ..reading.sessions import DAY, bar_length, places
from ..reading.tidying import MADE_BARS, floor, resample
from ..support.zones import zone_of, zone_text
from .columns import ACTIVITY, bar_features, choose_hours, joint_returns, keep_hours, log_ranges, lost_in_joining
from .continuing import PARTS, TRADE, Seam, continued, last_bars, with_earlier_trades, with_parts
from .daily_shape import daily_profile, divide_by_profile, has_daily_shape
from .drift import default_columns
from .ranges import is_thin, with_every_range
from .recipe import Recipe
from .sources import Source

Frames = dict[str, pd.DataFrame]
RANGE = "(range)"  # log(high / low) as the bars have it, which is kept for the forecast of risk


@dataclass(frozen=True)
class Prepared:
    features: pd.DataFrame
    described: pd.DataFrame  # the features, and the volume and trades whether or not they are decoded; and RANGE
    close: pd.Series | None  # for a report's first figure
    recipe: Recipe
    rows_read: int
    merged: bool  # whether rows were combined into bars
    notes: list[str]
    warnings: list[str]
    last_bars: dict[str, pd.DataFrame]  # of each series, for later rows to go on from
    bars: pd.DataFrame | None = None  # those of a single stock, at every hour
    jumps: list[tuple[pd.Timestamp, str]] = field(default_factory=list)  # like splits, in rows that follow stored ones

    def row_count(self) -> str:
        used, holes = len(self.features), np.count_nonzero(pd.isna(self.features.to_numpy()).any(axis=1))
        merged = " or merged" if self.merged else ""
        text = f"Used {used:,} of {self.rows_read:,} rows ({self.rows_read - used:,} dropped{merged})"
        text += f", with the columns {', '.join(map(str, self.features.columns[:12]))}" + ", ..." * (
            self.features.shape[1] > 12
        )
        return text + (f". {holes:,} have a blank and get phase -1." if holes else ".")


def _chosen_frames(sources: Sequence[Source], symbol: str | None, joint: bool) -> dict[str, tuple[Source, str]]:
    """For each series' name, where it is."""
    chosen = {}
    for source in sources:
        own = [source.reading.pick(symbol, source.path)] if symbol is not None else list(source.frames)
        if len(own) > 1 and not joint:
            raise ValueError(f"{source.path} holds {len(own)} symbols. Pick one with --symbol.")
        for key in own:
            if (name := (key or stem(source.path)) * joint) in chosen:
                raise ValueError(f"Two of the inputs are named {name!r}. Rename one of the files.")
            chosen[name] = source, key
    return chosen


def _resampled(
    frames: Frames, recipe: Recipe, is_table: bool, earlier: Frames, notes: list[str]
) -> tuple[Frames, Frames]:
    """The longer bars, and the parts of each series' last one, which later rows may add to."""
    length, first = str(recipe.resample), next(iter(frames.values()))
    timed = isinstance(first.index, pd.DatetimeIndex)
    if not timed or (not recipe.bar_seconds and len(first) > 1 and pd.Timedelta(length) < bar_length(first.index)):
        raise ValueError(f"--resample {length} needs rows with times that are at most that far apart.")
    bars, parts = {}, {}
    for name, frame in frames.items():
        frame = with_parts(earlier.get(PARTS + name), earlier.get(name), frame, length)
        starts = floor(frame.index, length)
        parts[PARTS + name] = frame[starts == starts[-1]]
        if pd.Timedelta(length) >= DAY and recipe.hours not in ("auto", "us", "all"):
            frame = keep_hours(frame, recipe.hours, notes, may_be_empty=bool(earlier))
        bars[name] = frame.groupby(floor(frame.index, length)).mean() if is_table else resample(frame, length)
    notes.append(f"Rows were combined into bars of {length}.")
    return bars, parts


def _check_bar_length(times: pd.Index, seconds: float) -> None:
    """A quiet night's bars are far apart too, but not evenly."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return
    found, fitted = bar_length(times), pd.Timedelta(seconds=seconds)
    if fitted * 2 / 3 <= found <= fitted * 3 / 2:
        return
    steps = np.diff(times.values)
    is_even = len(steps) > 4 and np.mean(np.abs(steps - found) < found / 5) > 0.6
    if found < fitted or is_even or (fitted < DAY / 4 and (times == times.normalize()).all()):
        raise ValueError(f"These bars are {found} apart, but the model was fitted on bars {fitted} apart.")


def _without_daily_shape(
    features: pd.DataFrame, decoded: list[str], recipe: Recipe, is_table: bool, notes: list[str]
) -> tuple[pd.DataFrame, Recipe]:
    is_unasked = recipe.deseasonalize is None and not is_table and has_daily_shape(features, decoded)
    profile = recipe.profile or (daily_profile(features) if recipe.deseasonalize or is_unasked else None)
    if profile:
        features = divide_by_profile(features, profile)
        reason = ", or the phases would follow the clock; --no-deseasonalize keeps the daily shape" * is_unasked
        notes.append(f"Each column was divided by its typical size at that time of day{reason}.")
    return features, replace(recipe, deseasonalize=profile is not None, profile=profile)


def prepare(sources: Sequence[Source], symbol: str | None, recipe: Recipe, earlier: Frames | None = None) -> Prepared:
    """``earlier`` is the ``last_bars`` of the rows that these follow."""
    notes = texts([note for source in sources for note in source.reading.notes], symbol)
    warnings = texts([warning for source in sources for warning in source.reading.warnings], symbol)
    chosen, is_table, earlier = _chosen_frames(sources, symbol, recipe.joint), sources[0].is_table, earlier or {}
    frames, kept = {name: source.frames[key] for name, (source, key) in chosen.items()}, {}
    for name, (source, key) in chosen.items():
        if recipe.zone:
            frames[name] = _in_zone(frames[name], recipe.zone, notes)
        if (traded := source.reading.traded.get(key)) is not None:
            frames[name], kept[TRADE + name] = with_earlier_trades(earlier, name, frames[name], traded)
    first = next(iter(frames.values()))
    rows_read = (
        sources[0].reading.n_rows if len(sources) == len(sources[0].frames) == 1 else max(map(len, frames.values()))
    )
    hours = "all" if is_table and recipe.hours == "auto" else choose_hours(recipe.hours, first)
    is_daily = bool(recipe.resample) and pd.Timedelta(recipe.resample) >= DAY
    if recipe.resample:
        frames, parts = _resampled(frames, recipe, is_table, earlier, notes)
        kept |= parts
        # A day's bar takes in the whole day, unless the user named hours.
        hours = hours if not is_daily else "all" if recipe.hours in ("auto", "us") else recipe.hours
    first = next(iter(frames.values()))
    if recipe.bar_seconds:
        _check_bar_length(first.index, recipe.bar_seconds)

    begins, jumps = first.index[:1], list[tuple[pd.Timestamp, str]]()
    for name in frames if earlier and not is_table else ():
        source, key = chosen[name]
        seam: Seam = continued(earlier.get(name), frames[name], key in source.reading.adjusted)
        frames[name], jumps = seam.bars, jumps + seam.jumps
    first = next(iter(frames.values()))
    if is_table:
        features = first
    elif recipe.joint:
        features = joint_returns(_as_fitted(frames, recipe.features))
        notes.append(f"Returns of {features.shape[1]} stocks were taken at the times that all of them share.")
        warnings += [] if earlier else lost_in_joining(frames)
    else:
        activity = [name for name in ACTIVITY if name in first and earlier]
        features = bar_features(first, notes, [*(recipe.features or recipe.columns or ()), *activity])
    if not is_daily:
        volume = None if "volume" in features else first.get("volume")
        features = keep_hours(features, hours, notes, volume, may_be_empty=recipe.features is not None)
    decoded, thin = list(features), recipe.thin
    if not is_table and not recipe.joint:
        decoded = recipe.features or recipe.columns or default_columns(features, notes)
        if "range" in decoded:
            thin = is_thin(features) if thin is None else thin
            features = with_every_range(features, thin, notes)
    features, recipe = _without_daily_shape(features, decoded, recipe, is_table, notes)

    timed = isinstance(first.index, pd.DatetimeIndex)
    settled = replace(
        recipe,
        hours=hours,
        features=decoded,
        thin=thin,
        bar_seconds=recipe.bar_seconds
        or (bar_length(first.index).total_seconds() if timed and len(first) > 5 else None),
        zone=zone_text(first.index.tz) if timed and first.index.tz else None,
        learned=recipe.learned or sources[0].reading.learned,
    )
    if not is_table and len(features):
        kept |= {name: last_bars(bars, features.index) for name, bars in frames.items()}
    if earlier:
        features = features[features.index >= begins[0]] if len(begins) else features[:0]
    bars = None if is_table or recipe.joint else first
    close, described = None, features
    if bars is not None:
        rows = places(features.index, bars.index)
        close = pd.Series(bars["close"].to_numpy()[rows], features.index, name="close")
        if "high" in bars and "low" in bars:
            described = features.assign(**{RANGE: log_ranges(bars)[rows]})
    merged = bool(recipe.resample) or MADE_BARS in notes
    return Prepared(features[decoded], described, close, settled, rows_read, merged, notes, warnings, kept, bars, jumps)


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
