"""Prices that cannot be right: jumps like a split that they were not adjusted for, and values in another unit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..panel.clock import moment
from ..panel.layout import true_rows, values_at
from ..panel.panel import Panel
from ..panel.times import is_intraday

_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
LEAST_SPLIT, _LEAST_REVERSE = 1.42, 1.75
_TYPICAL_MOVES = 10
_TURMOIL = 4  # a split stands out by more than that from the moves before it
_AROUND = 20  # rows
_BURST = 1.7  # times the upper quartile of the recent turnover
_MOST_NAMED = 5
WRONG_EXTREME = 2.0  # times both the open and the close


def nearest_ratio(jump: float) -> float:
    return float(_RATIOS[np.abs(np.log(_RATIOS) - abs(jump)).argmin()])


def _has_burst(bars: pd.DataFrame, row: int) -> bool:
    """A crash trades far more shares and more money than usual. A split changes only what that money buys."""
    if "volume" not in bars:
        return False
    recent = bars.iloc[max(row - _AROUND, 0) : row + 1]
    if is_intraday(bars.index):  # every opening bar is a burst, so whole days are compared
        days = bars.index.normalize()
        recent = bars[days <= days[row]].groupby(days[days <= days[row]]).agg({"volume": "mean", "close": "last"})
    shares = recent["volume"].iloc[-_AROUND:]
    return all(
        each.iloc[-1] > _BURST * each.iloc[:-1].quantile(0.75)
        for each in (shares, shares * recent["close"].iloc[-_AROUND:])
    )


def _is_in_turmoil(moves: np.ndarray, row: int) -> bool:
    """Whether moves of nearly that size came just before, as they do in a crash. Two, since one may be a bad price."""
    before = np.sort(np.abs(moves[max(row - _AROUND // 2, 0) : row]))
    return len(before) > 1 and bool(_TURMOIL * before[-2] > abs(moves[row]))


def suspect_jumps(bars: pd.DataFrame, adjusted_from: int | None = None) -> dict[int, str]:
    """Each row whose price is not of a piece with the last one, and a sentence on it.

    From the row ``adjusted_from`` on, the prices are one download of adjusted closes, which holds no split.
    """
    close = bars["close"].to_numpy()
    changes = close[1:] / close[:-1]
    if len(changes) < 5 or (changes.max() < LEAST_SPLIT and changes.min() > 1 / LEAST_SPLIT):
        return {}
    moves = np.log(changes)
    opening = bars.get("open", bars["close"]).to_numpy()
    jumps = {}
    for row in np.flatnonzero(np.abs(moves) > np.log(LEAST_SPLIT)).tolist():
        typical = np.median(np.abs(moves[max(row - _AROUND, 0) : row + _AROUND]))
        # A split comes between two bars, and a crash mostly within one.
        jump = np.log(opening[row + 1] / close[row]) if opening[row + 1] > 0 else moves[row]
        ratio = nearest_ratio(jump)
        near = abs(np.log(ratio) - abs(jump)) < np.clip(4 * typical, 0.03, min(0.07, ratio / 30)) or abs(jump) > np.log(
            4
        )
        comes_back = np.abs(moves[row] + moves[max(row - 1, 0) : row + 2]).min() < 0.1
        is_adjusted = adjusted_from is not None and row >= adjusted_from
        is_other_unit = ratio == _RATIOS[-1]
        if not near or abs(jump) <= _TYPICAL_MOVES * typical:
            continue
        is_good_day = 0 < jump < np.log(_LEAST_REVERSE)  # which a rise by a half far more often is
        is_no_split = (is_adjusted or is_good_day or _is_in_turmoil(moves, row)) and not comes_back
        if not is_other_unit and (is_no_split or _has_burst(bars, row + 1)):
            continue
        when = bars.index[row + 1].strftime("%Y-%m-%d %H:%M" if is_intraday(bars.index) else "%Y-%m-%d")
        split = f"an unadjusted {ratio:g}-for-1 split" if jump < 0 else f"an unadjusted 1-for-{ratio:g} reverse split"
        unit = "a change of unit, as between pence and pounds" + ("" if is_adjusted else f", or {split}")
        cause = "a wrong price" if comes_back else unit if is_other_unit else split
        jumps[row + 1] = (
            f"The price goes from {close[row]:g} to {close[row + 1]:g} on {when}, which looks like {cause}."
        )
    return jumps


def have_large_moves(bars: Panel) -> np.ndarray:
    """The stocks in which ``suspect_jumps`` may find something."""
    changes = bars["close"][1:] / bars["close"][:-1]
    return np.flatnonzero(bars.layout.have_step((changes > LEAST_SPLIT) | (changes < 1 / LEAST_SPLIT)))


def wrong_extremes(bars: Panel, rows: np.ndarray) -> np.ndarray:
    """The ``rows`` whose high or low is so far from the rest of the bar that it must be a wrong one."""
    high, low, close = (values_at(bars[name], rows) for name in ("high", "low", "close"))
    opens = values_at(bars["open"], rows) if "open" in bars else close
    opens = np.where(opens > 0, opens, close)
    return rows[(high > WRONG_EXTREME * np.fmax(opens, close)) | (WRONG_EXTREME * low < np.fmin(opens, close))]


def _at_most_a_few(texts: list[str]) -> list[str]:
    more = [f"There are {len(texts) - _MOST_NAMED} more such prices."] if len(texts) > _MOST_NAMED else []
    return texts[:_MOST_NAMED] + more


def extreme_warnings(bars: Panel) -> list[list[str]]:
    """Sentences on each stock's bars with a wrong high or low."""
    sentences: list[list[str]] = [[] for _ in range(len(bars))]
    if "high" in bars and "low" in bars:
        wide = true_rows(bars["high"] > WRONG_EXTREME * bars["low"])
        rows = wrong_extremes(bars, wide[values_at(bars["low"], wide) > 0])
        high, low, close = (values_at(bars[name], rows) for name in ("high", "low", "close"))
        for at, stock in enumerate(bars.layout.owners(rows).tolist()):
            name, value = ("high", high[at]) if high[at] * low[at] > close[at] ** 2 else ("low", low[at])
            when = moment(bars.ticks[rows[at]], bars.clock.zone, True).removesuffix(" 00:00")
            sentences[stock].append(
                f"The {name} on {when} is {value:g} beside a close of {close[at]:g}, which looks like a wrong price. "
                "That bar's range is not used."
            )
    return list(map(_at_most_a_few, sentences))


def price_warnings(bars: Panel, are_adjusted: Sequence[bool]) -> list[list[str]]:
    """Sentences on the suspect prices in each stock's whole history."""
    sentences = extreme_warnings(bars)
    for stock in have_large_moves(bars).tolist():
        jumps = suspect_jumps(bars.frame(stock), 0 if are_adjusted[stock] else None).values()
        advice = "; use adjusted prices and volume" if "volume" in bars else "; use adjusted prices"
        sentences[stock] += _at_most_a_few(
            [f"{text} Its return will mislead{'' if are_adjusted[stock] else advice}." for text in jumps]
        )
    return sentences
