"""Finding a bar's prices by their values: low <= open, close <= high, and the open follows the last close."""

from __future__ import annotations

from itertools import permutations
from math import inf

import numpy as np

from .names import BAR

FEWEST_ROWS = 8
_NEARLY_ALL = 0.95
_NEIGHBOURS = 12  # columns; a bar's fields lie no further apart
_WIDEST = 8.0  # a bar's range, in typical moves of its close
_TOUCH = 0.25  # share of the range by which, now and then, a bar's body comes near each end
Sample = dict[int, np.ndarray]  # by position: rows of one instrument, oldest first


def logs(sample: Sample) -> Sample:
    """NaN where a value is no price."""
    return {at: np.log(np.where(values > 0, values, np.nan)) for at, values in sample.items()}


def typical(differences: np.ndarray) -> float:
    sizes = np.sort(np.abs(differences[~np.isnan(differences)]))
    return float(np.minimum(sizes, sizes[len(sizes) * 9 // 10] or inf).mean()) if len(sizes) else inf


def share_within(low: np.ndarray, inner: np.ndarray, high: np.ndarray) -> float:
    known = np.count_nonzero(~np.isnan(low + inner + high))
    return np.count_nonzero((low - 1e-6 <= inner) & (inner <= high + 1e-6)) / known if known else 0.0


def follows(opening: np.ndarray, close: np.ndarray) -> float:
    """Well under 1 where the open follows the last close, and well over 1 where the two are swapped."""
    return (typical(opening[1:] - close[:-1]) + 1e-9) / (typical(close[1:] - opening[:-1]) + 1e-9)


def moves_with(values: np.ndarray, close: np.ndarray) -> bool:
    """Whether a column is a price of the same instrument, at whatever scale."""
    return typical(np.diff(values - close)) < 3 * typical(np.diff(close))


def _bar_between(prices: Sample, low: int, high: int) -> dict[str, int] | None:
    near = [at for at in prices if at not in (low, high) and abs(at - low) <= _NEIGHBOURS]
    inner = [at for at in near if share_within(prices[low], prices[at], prices[high]) >= _NEARLY_ALL]
    if not inner:
        return None
    bar = {"high": high, "low": low, "close": inner[0]}
    if len(inner) > 1:
        # Equal evidence goes by the usual order, in which the open comes first.
        pairs = permutations(inner, 2)
        bar["open"], bar["close"] = min(pairs, key=lambda pair: round(follows(prices[pair[0]], prices[pair[1]]), 2))
    body = [prices[bar[role]] for role in ("open", "close") if role in bar]
    width = prices[high] - prices[low]
    wide = (width > 0) & ~np.isnan(sum(body))
    if wide.sum() < FEWEST_ROWS / 2 or typical(width) > _WIDEST * typical(np.diff(body[-1])):
        return None
    # Several stocks can lie one above the other for long, but then the middle ones keep their distance.
    gaps = np.minimum(body[0], body[-1]) - prices[low], prices[high] - np.maximum(body[0], body[-1])
    touches = all(np.quantile(gap[wide] / width[wide], 0.1) < _TOUCH for gap in gaps)
    clear = len(body) == 2 and follows(*body) < 0.8
    return bar if clear or (touches and typical(np.diff(width)) > 0.3 * typical(width)) else None


def _whole_bar(prices: Sample) -> tuple[float, dict[str, int]]:
    """Try four columns as a bar: how closely the open follows the close, infinite if they are none; and their roles."""
    low, *_, high = sorted(prices, key=lambda at: np.nanmean(prices[at]))
    if len(bar := _bar_between(prices, low, high) or {}) < len(BAR):
        return inf, {}
    return follows(prices[bar["open"]], prices[bar["close"]]), {role: bar[role] for role in BAR}


def _two_sets(prices: Sample, moves: dict[int, float]) -> list[dict[str, int]]:
    """Two bars of one instrument, such as its bid and its ask, whose prices nest in any mixture.

    So their places decide: one bar comes after the other, or their fields come in pairs.
    """
    places = [at for at in prices if 0 < moves[at] < 0.15]
    if not 2 * len(BAR) <= len(places) <= _NEIGHBOURS:
        return []
    layouts = [
        (places[at : at + 4], places[later : later + 4]) for at in range(5) for later in range(at + 4, len(places) - 3)
    ]
    layouts += [(places[at : at + 8 : 2], places[at + 1 : at + 8 : 2]) for at in range(len(places) - 7)]
    best = 1.6
    best_bars = list[dict[str, int]]()
    for layout in layouts:
        if all(typical(np.diff(prices[a] - prices[b])) < 0.7 * moves[a] for a, b in zip(*layout, strict=True)):
            scores, bars = zip(*(_whole_bar({at: prices[at] for at in places}) for places in layout), strict=True)
            best, best_bars = (sum(scores), list(bars)) if sum(scores) < best else (best, best_bars)
    return best_bars


def find_bars(sample: Sample) -> list[dict[str, int]]:
    """The position of each price of each bar. Only the open may be absent."""
    prices = {
        at: values
        for at, values in logs(sample).items()
        if np.count_nonzero(~np.isnan(values)) >= max(FEWEST_ROWS, len(values) / 2)
    }
    levels = {at: np.nanmean(values) for at, values in prices.items()}
    moves = {at: typical(np.diff(values)) for at, values in prices.items()}
    if twins := _two_sets(prices, moves):
        return twins
    pairs = sorted(
        (levels[high] - levels[low], low, high)
        for low in prices
        for high in range(low - _NEIGHBOURS, low + _NEIGHBOURS + 1)
        if high in prices and 0 < levels[high] - levels[low] < 2 * _WIDEST * moves[low] < 2 * _WIDEST * 0.3
    )
    candidates = [bar for _, low, high in pairs if (bar := _bar_between(prices, low, high))]
    bars: list[dict[str, int]] = []
    for bar in sorted(candidates, key=len, reverse=True):  # whole bars first, and of those the tightest
        if not any(set(bar.values()) & set(other.values()) for other in bars):
            bars.append({role: bar[role] for role in BAR if role in bar})
    return sorted(bars, key=lambda bar: bar["close"])


def is_sound(sample: Sample, roles: dict[str, int]) -> bool:
    """Whether the columns that are named as a bar's four prices behave as such."""
    if not all(roles.get(role) in sample for role in BAR):
        return False
    opening, high, low, close = logs({at: sample[roles[role]] for at, role in enumerate(BAR)}).values()
    return min(share_within(low, opening, high), share_within(low, close, high)) > 0.9 and follows(opening, close) < 1.6
