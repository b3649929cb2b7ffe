"""Which stocks turn volatile together, and which of them first.

A pair's association is judged against all circular shifts of one stock by whole days. Those keep each
stock's persistence and its daily shape, so neither can pass for a link.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special
from scipy.cluster import hierarchy
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from .days import Tile, by_day, correlations, filter_and_shift, slow_swing_gain, tiles
from .panel import Mapper, Panel

FEWEST_DAYS = 4
_LEVEL = 0.05
_LAGS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 45, 60)
_BLOCKS = 48
_RECURRENCE = 3.0  # t score over blocks of days
_CLOSEST = 5
# ``lead`` is the slots by which a leads b, or 0 where neither clearly does.
_PAIR = np.dtype(
    [("a", "i4"), ("b", "i4"), ("correlation", "f4"), ("lead", "i2"), ("p", "f8"), ("linked", "?"), ("positive", "?")]
)


@dataclass(frozen=True)
class Links:
    names: list[str]
    edges: pd.DataFrame  # strongest first
    closest: pd.DataFrame  # the most correlated pairs, linked or not
    groups: list[int | None]  # stocks joined by positive links share a number


class Comparison:
    """Of all the stocks of a panel. ``order`` puts similar stocks together, and is known before the links are."""

    def __init__(self, panel: Panel, each: Mapper = map) -> None:
        self._names, self._each = panel.names, each
        self._grid, self._stride = by_day(panel, each)
        self._correlation = correlations(self._grid, each)
        n_stocks, self.days, n_slots = self._grid.shape
        self._cuts = n_slots * np.cumsum([0, *map(len, np.array_split(range(self.days), min(self.days, _BLOCKS)))])
        longest = max(n_slots // 4, 1) if n_slots > 1 else min(5, self.days // 20)
        self._lags = [lag for lag in _LAGS if lag <= longest]
        self.order = np.arange(n_stocks)
        if n_stocks > 2:
            distances = np.clip(1 - squareform(self._correlation, checks=False), 0, 2)
            self.order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
        self._shifts: list[tuple[Tile, tuple[np.ndarray, np.ndarray]]] = []
        if self.days >= FEWEST_DAYS and n_stocks > 1:
            spreads = filter_and_shift(self._grid, slow_swing_gain(self._grid), each)
            self._shifts = list(zip(tiles(n_stocks), spreads, strict=True))

    def links(self) -> Links:
        """Can be asked for once, since it lets the days go to make room for the links."""
        pairs = np.concatenate([np.empty(0, _PAIR), *self._each(lambda at: self._test(at[0], *at[1]), self._shifts)])
        del self._grid, self._shifts, self._correlation
        pairs = pairs[_strongest_first(pairs)]
        edges = pairs[pairs["linked"]]
        groups = _groups(len(self._names), edges[edges["positive"]])
        return Links(self._names, self._table(edges), self._table(pairs[:_CLOSEST]), groups)

    def _test(self, tile: Tile, mean_square: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """The tile's linked pairs, and its closest."""
        n_stocks, n_lags = len(self._names), len(self._lags)
        numbers = np.arange(n_stocks)
        a, b = np.nonzero(numbers[tile[0], None] < numbers[tile[1]])
        found = _strongest_lag(self._grid.reshape(n_stocks, -1), tile, self._lags, self._cuts)
        unshifted, best, lag, variance, skew_score, mean_square, effective = (
            matrix[a, b].astype(np.float64) for matrix in (*found, mean_square, effective)
        )
        # The unshifted pair is itself one of the shifts, so the rest give its standard error, as for a correlation.
        others = np.maximum(mean_square * effective - unshifted**2, 1e-3 * mean_square) / (effective - 1)
        score = np.abs(best) / np.sqrt(others + 1e-30)
        # One shared episode can beat every shift by luck, so the link must also recur across blocks of days.
        recurrence = np.abs(best) / np.sqrt(np.maximum(variance, 1e-14))
        tests = n_stocks * (n_stocks - 1) // 2 * (2 * n_lags - 1)
        leads = skew_score > -special.stdtrit(len(self._cuts) - 2, _LEVEL / n_lags / 2)

        pairs = np.empty(len(a), _PAIR)
        pairs["a"], pairs["b"] = a + tile[0].start, b + tile[1].start
        pairs["correlation"], pairs["lead"] = self._correlation[tile][a, b], lag * leads
        pairs["p"] = np.minimum(1, 2 * special.stdtr(effective - 1, -score) * tests)
        pairs["linked"], pairs["positive"] = (pairs["p"] < _LEVEL) & (recurrence > _RECURRENCE), best > 0
        kept = pairs["linked"].copy()
        kept[_strongest_first(pairs)[:_CLOSEST]] = True
        return pairs[kept]

    def _table(self, pairs: np.ndarray) -> pd.DataFrame:
        """Names are categories, since in a real market nearly every pair is linked."""
        names, lead = pd.CategoricalDtype(list(dict.fromkeys([*self._names, ""]))), pairs["lead"]
        leader = np.select([lead > 0, lead < 0], [pairs["a"], pairs["b"]], names.categories.get_loc(""))
        return pd.DataFrame(
            {
                "stock_a": pd.Categorical.from_codes(pairs["a"], dtype=names),
                "stock_b": pd.Categorical.from_codes(pairs["b"], dtype=names),
                "correlation": _rounded_correlation(pairs),
                "leader": pd.Categorical.from_codes(leader, dtype=names),
                "lag_rows": np.abs(lead).astype(np.int64) * self._stride,
                "p_adjusted": _two_digits(pairs["p"]),
            },
            copy=False,
        )


def _strongest_lag(flat: np.ndarray, tile: Tile, lags: list[int], cuts: np.ndarray) -> np.ndarray:
    """For each pair: the association at no lag; the strongest at any lag; that lag, positive if the first stock is
    earlier; its variance over blocks of days; and the t score of its excess over the opposite lag.
    """
    first, second = flat[tile[0]], flat[tile[1]]
    found = np.zeros((5, len(first), len(second)), np.float32)
    unshifted, best, best_lag, variance, skew_score = found
    for lag in lags:
        forward = backward = _by_block(first, second, lag, cuts)
        if lag:
            backward = (forward if tile[0] == tile[1] else _by_block(second, first, lag, cuts)).swapaxes(1, 2)
        else:
            unshifted[:] = forward.sum(axis=0)
        skew, skew_variance = _total_and_variance(forward - backward)
        for blocks, signed_lag in ((forward, lag), (backward, -lag)):
            total, spread = _total_and_variance(blocks)
            better = np.abs(total) > np.abs(best) * (1 + 1e-6)
            best[better], variance[better], best_lag[better] = total[better], spread[better], signed_lag
            skew_score[better] = np.abs(skew[better]) / np.sqrt(np.maximum(skew_variance[better], 1e-14))
    return found


def _by_block(earlier: np.ndarray, later: np.ndarray, lag: int, cuts: np.ndarray) -> np.ndarray:
    """(blocks, stocks, stocks): one stock now times another ``lag`` later."""
    blocks, ends = np.empty((len(cuts) - 1, len(earlier), len(later)), np.float32), np.minimum(cuts, cuts[-1] - lag)
    # Blocks of one size go in one call, so that a thread seldom has to wait for the interpreter.
    for first, last in pairwise(np.flatnonzero(np.diff(np.diff(ends), prepend=-1, append=-1))):
        start, stop = ends[first], ends[last]
        a = earlier[:, start:stop].reshape(len(earlier), last - first, -1)
        b = later[:, start + lag : stop + lag].reshape(len(later), last - first, -1)
        np.matmul(a.transpose(1, 0, 2), b.transpose(1, 2, 0), out=blocks[first:last])
    return blocks


def _total_and_variance(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total, count = blocks.sum(axis=0), len(blocks)
    return total, count / (count - 1) * (np.einsum("kab,kab->ab", blocks, blocks) - total**2 / count)


def _rounded_correlation(pairs: np.ndarray) -> np.ndarray:
    return pairs["correlation"].astype(np.float64).round(4)


def _strongest_first(pairs: np.ndarray) -> np.ndarray:
    return np.lexsort((pairs["b"], pairs["a"], -np.abs(_rounded_correlation(pairs))))


def _two_digits(values: np.ndarray) -> np.ndarray:
    unit = 10.0 ** np.floor(np.log10(np.maximum(values, 1e-300)) - 1)
    codes, distinct = pd.factorize(np.round(values / unit) * unit)
    return np.array([float(f"{value:.2g}") for value in distinct])[codes]


def _groups(n_stocks: int, edges: np.ndarray) -> list[int | None]:
    adjacent = coo_array((np.ones(len(edges), bool), (edges["a"].copy(), edges["b"].copy())), shape=(n_stocks,) * 2)
    component = connected_components(adjacent, directed=False)[1]
    sizes = np.bincount(component)
    numbers = np.cumsum(sizes > 1)
    return [int(numbers[each]) if sizes[each] > 1 else None for each in component]
