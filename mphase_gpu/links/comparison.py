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

from .aligned import Aligned, Mapper
from .days import Tile, by_day, correlations, filter_and_shift, slow_swing_gain, tiles
from .market import FEWEST_STOCKS, beyond_market, numbered, phase_clusters
from .sectors import ReturnsOf, find_sectors

FEWEST_DAYS = 4
_LEVEL = 0.05  # the false discovery rate
_UNLAGGED = 0.9  # the part of it that goes to no lag, where nearly all real links are
_LAGS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 45, 60)
_BLOCKS = 48
_FREEDOM = 2  # degrees for each switch of phase
_CLOSEST = 5
# ``lead`` is the slots by which a leads b, or 0 where neither clearly does.
_PAIR = np.dtype([("a", "i4"), ("b", "i4"), ("correlation", "f4"), ("lead", "i2"), ("p", "f8"), ("positive", "?")])


@dataclass(frozen=True)
class Links:
    names: list[str]
    edges: pd.DataFrame  # strongest first
    closest: pd.DataFrame  # the most correlated pairs, linked or not
    groups: list[int | None]
    days: int
    n_linked: int  # pairs, those that only follow the market included


def compare(panel: Aligned, each: Mapper = map, returns_of: ReturnsOf | None = None) -> Links:
    """Test every pair of stocks.

    With ``returns_of``, pairs that only follow the market are left out. One grid is held at a time.
    """
    n_stocks = len(panel.names)
    shifts = _Shifts(panel, each)
    pairs = shifts.pairs()
    days = shifts.days
    stride = shifts.stride
    del shifts
    pairs["p"] = _adjusted(pairs["p"], n_stocks * (n_stocks - 1) // 2)
    pairs = pairs[_strongest_first(pairs)]
    edges = pairs[pairs["p"] <= _LEVEL]
    has_market = returns_of is not None and n_stocks >= FEWEST_STOCKS
    if sectors := returns_of and has_market and find_sectors(panel, returns_of, each):
        beyond, is_clear, clusters = sectors
    else:
        correlations = beyond_market(by_day(panel, panel.level, each), each)
        beyond = correlations.matrix
        if has_market:
            correlations = correlations._replace(matrix=beyond * correlations.trust, least=correlations.clear)
        is_clear = correlations.matrix > correlations.clear
        clusters = phase_clusters(correlations, (edges["a"][edges["positive"]], edges["b"][edges["positive"]]))
    kept = edges[is_clear[edges["a"], edges["b"]] | (edges["lead"] != 0)] if has_market else edges
    tables = (_table(some, panel.names, stride, beyond) for some in (kept, pairs[:_CLOSEST]))
    return Links(panel.names, next(tables), next(tables), numbered(clusters), days, len(edges))


def _adjusted(p: np.ndarray, n_tests: int) -> np.ndarray:
    """The p-values, adjusted by Benjamini and Hochberg's rule.

    The tests that are not given had p above the level, and could not pass.
    """
    order = np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum.accumulate((p[order] * n_tests / np.arange(1, len(p) + 1))[::-1])[::-1]
    return np.minimum(adjusted, 1)


class _Shifts:
    def __init__(self, panel: Aligned, each: Mapper) -> None:
        self._each = each
        self._correlation = correlations(by_day(panel, panel.volatile, each).grid, each)
        self._grid, self._present, self.stride = by_day(panel, panel.level, each)
        self._switches = np.array(list(each(panel.count_switches, range(len(panel.names)))), float)
        _, self.days, n_slots = self._grid.shape
        self._cuts = n_slots * np.cumsum([0, *map(len, np.array_split(range(self.days), min(self.days, _BLOCKS)))])
        longest = max(n_slots // 4, 1) if n_slots > 1 else min(5, self.days // 20)
        self._lags = [lag for lag in _LAGS if lag <= longest]

    def pairs(self) -> np.ndarray:
        """The pairs that may pass, and the closest."""
        if self.days < FEWEST_DAYS or len(self._grid) < 2:
            return np.empty(0, _PAIR)
        spreads = filter_and_shift(self._grid, slow_swing_gain(self._grid), self._each)
        jobs = [(tile, *spread) for tile, spread in zip(tiles(len(self._grid)), spreads, strict=True)]
        # Threads share out the tiles or the lags, whichever are more.
        each_tile, each_lag = (self._each, map) if len(jobs) > len(self._lags) else (map, self._each)
        return np.concatenate(list(each_tile(lambda job: self._test(each_lag, *job), jobs)))

    def _overlap(self, tile: Tile) -> np.ndarray:
        """Two short histories of the same years share more days unshifted than shifted, and vary more by as much."""
        first, second = (self._present[span].astype(np.float32) for span in tile)
        return np.maximum(first @ second.T * self.days / np.outer(first.sum(axis=1), second.sum(axis=1)).clip(1), 1)

    def _test(self, each: Mapper, tile: Tile, mean_square: np.ndarray, effective: np.ndarray) -> np.ndarray:
        n_stocks, n_lags = len(self._grid), len(self._lags)
        numbers = np.arange(n_stocks)
        a, b = np.nonzero(numbers[tile[0], None] < numbers[tile[1]])
        strongest = _strongest_lag(self._grid.reshape(n_stocks, -1), tile, self._lags, self._cuts, each)
        unshifted, best, lag, skew_score, mean_square, effective = (
            matrix[a, b].astype(np.float64) for matrix in (*strongest, mean_square, effective)
        )
        # The unshifted pair is itself one of the shifts, so the rest give its standard error, as for a correlation.
        others = np.maximum(mean_square * effective - unshifted**2, 1e-3 * mean_square) / (effective - 1)
        error = np.sqrt(others * self._overlap(tile)[a, b] + 1e-30)
        # A few switches coincide by luck far more often than a normal tail allows.
        switches = np.sqrt(self._switches[tile[0]][a] * self._switches[tile[1]][b])
        freedom = np.clip(_FREEDOM * switches, 1, effective - 1)
        at_once, at_best = (2 * special.stdtr(freedom, -np.abs(size) / error) for size in (unshifted, best))
        p = np.fmin(at_once / _UNLAGGED, at_best * max(2 * n_lags - 2, 1) / (1 - _UNLAGGED))
        leads = skew_score > -special.stdtrit((len(self._cuts) - 1) // 2 - 1, _LEVEL / n_lags)

        pairs = np.empty(len(a), _PAIR)
        pairs["a"], pairs["b"] = a + tile[0].start, b + tile[1].start
        pairs["correlation"] = self._correlation[tile][a, b]
        pairs["lead"] = lag * leads
        pairs["p"] = np.fmin(p, 1)
        pairs["positive"] = best > 0
        kept = pairs["p"] <= _LEVEL
        kept[_strongest_first(pairs)[:_CLOSEST]] = True
        return pairs[kept]


def _table(pairs: np.ndarray, stocks: list[str], stride: int, beyond: np.ndarray) -> pd.DataFrame:
    """Names are categories, since in a real market nearly every pair is linked."""
    known = pd.Index(list(dict.fromkeys([*stocks, ""])), tupleize_cols=False)
    names = pd.CategoricalDtype(known)
    lead = pairs["lead"]
    leader = np.select([lead > 0, lead < 0], [pairs["a"], pairs["b"]], known.get_loc(""))
    left = beyond[pairs["a"], pairs["b"]].astype(np.float64).round(4)
    return pd.DataFrame(
        {
            "stock_a": pd.Categorical.from_codes(pairs["a"], dtype=names),
            "stock_b": pd.Categorical.from_codes(pairs["b"], dtype=names),
            "correlation": _rounded_correlation(pairs),
            "leader": pd.Categorical.from_codes(leader, dtype=names),
            "lag_rows": np.abs(lead).astype(np.int64) * stride,
            "p_adjusted": _two_digits(pairs["p"]),
            "beyond_market": left if len(stocks) >= FEWEST_STOCKS else left * np.nan,
        },
        copy=False,
    )


def _strongest_lag(flat: np.ndarray, tile: Tile, lags: list[int], cuts: np.ndarray, each: Mapper = map) -> np.ndarray:
    """Four numbers for each pair of a tile.

    They are the association at no lag; the strongest at any lag; that lag, positive if the first stock is earlier; and
    the t score, over blocks of days, of its excess over the opposite lag, in the half of the history where that is
    weaker.
    """
    first, second = flat[tile[0]], flat[tile[1]]

    def at_lag(lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        forward = backward = _by_block(first, second, lag, cuts)
        if lag:
            backward = (forward if tile[0] == tile[1] else _by_block(second, first, lag, cuts)).swapaxes(1, 2)
        early, late = (_t_score(half) for half in np.array_split(forward - backward, 2))
        return forward.sum(axis=0), backward.sum(axis=0), np.minimum(np.abs(early), np.abs(late)) * (early * late > 0)

    strongest = np.zeros((4, len(first), len(second)), np.float32)
    unshifted, best, best_lag, skew_score = strongest
    for lag, (forward, backward, score) in zip(lags, each(at_lag, lags), strict=True):
        if not lag:
            unshifted[:] = forward
        for total, signed_lag in ((forward, lag), (backward, -lag)):
            better = np.abs(total) > np.abs(best) * (1 + 1e-6)
            best[better], best_lag[better], skew_score[better] = total[better], signed_lag, score[better]
    return strongest


def _by_block(earlier: np.ndarray, later: np.ndarray, lag: int, cuts: np.ndarray) -> np.ndarray:
    """(blocks, stocks, stocks): one stock now times another ``lag`` later."""
    blocks = np.empty((len(cuts) - 1, len(earlier), len(later)), np.float32)
    ends = np.minimum(cuts, cuts[-1] - lag)
    # Blocks of one size go in one call, so that a thread seldom has to wait for the interpreter.
    for first, last in pairwise(np.flatnonzero(np.diff(np.diff(ends), prepend=-1, append=-1))):
        start, stop = ends[first], ends[last]
        a = earlier[:, start:stop].reshape(len(earlier), last - first, -1)
        b = later[:, start + lag : stop + lag].reshape(len(later), last - first, -1)
        np.matmul(a.transpose(1, 0, 2), b.transpose(1, 2, 0), out=blocks[first:last])
    return blocks


def _t_score(blocks: np.ndarray) -> np.ndarray:
    total = blocks.sum(axis=0)
    count = len(blocks)
    variance = count / (count - 1) * (np.einsum("kab,kab->ab", blocks, blocks) - total**2 / count)
    return total / np.sqrt(np.maximum(variance, 1e-14))


def _rounded_correlation(pairs: np.ndarray) -> np.ndarray:
    return pairs["correlation"].astype(np.float64).round(4)


def _strongest_first(pairs: np.ndarray) -> np.ndarray:
    return np.lexsort((pairs["b"], pairs["a"], -np.abs(_rounded_correlation(pairs))))


def _two_digits(values: np.ndarray) -> np.ndarray:
    unit = 10.0 ** np.floor(np.log10(np.maximum(values, 1e-300)) - 1)
    codes, distinct = pd.factorize(np.round(values / unit) * unit)
    return np.array([float(f"{value:.2g}") for value in distinct])[codes]
