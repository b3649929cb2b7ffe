"""What kind of number a column holds, by a sample of its values: a price, a count of shares, a code or an id."""

from __future__ import annotations

import numpy as np

from .names import BAR
from .nesting import FEWEST_ROWS, Sample, follows, logs, typical

_LARGEST_MOVE = 0.15  # of a price from row to row, typically; volume moves by 0.3 and more
_MOST_CODES = 12


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _move(values: np.ndarray) -> float:
    return typical(np.diff(np.log(values[values > 0])))


def is_code(values: np.ndarray) -> bool:
    """A few small whole numbers, between which the column jumps about."""
    values = _known(values)
    is_few = len(values) >= 2 * FEWEST_ROWS and 1 < len(np.unique(values)) <= _MOST_CODES
    return bool(
        is_few and np.abs(values).max() < 20 and not (values % 1).any() and _move(values + 1e-3) > _LARGEST_MOVE
    )


def is_id(values: np.ndarray) -> bool:
    """Whole numbers that never fall, as ids and running totals do."""
    steps = np.diff(values := _known(values))
    return bool(len(steps) >= 2 * FEWEST_ROWS and not (values % 1).any() and steps.min() >= 0 and np.median(steps) > 0)


def is_price(values: np.ndarray) -> bool:
    values = _known(values)
    if len(values) < FEWEST_ROWS:  # too few to tell, as of a stock that is listed late
        return True
    changes = np.count_nonzero(np.diff(values))
    return bool(changes > 2 and np.median(values) > 0 and _move(values) < _LARGEST_MOVE and not is_id(values))


def is_count(values: np.ndarray) -> bool:
    values = _known(values)
    is_varied = len(values) >= FEWEST_ROWS and values.min() >= 0 and len(np.unique(values)) > 3
    return bool(is_varied and _move(values) > _LARGEST_MOVE and not is_code(values))


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Prices of one instrument in one unit: they differ by little more than either moves in a row."""
    a, b = logs({0: first, 1: second}).values()
    return typical(a - b) < max(2 * typical(np.diff(a)), 1e-3)


def open_and_close(sample: Sample, first: int, second: int) -> dict[str, int]:
    """Empty unless one of two columns starts where the other last ended."""
    prices = logs({at: sample[at] for at in (first, second)})
    if len(sample[first]) < FEWEST_ROWS or not are_alike(sample[first], sample[second]):
        return {}
    ratio = follows(prices[first], prices[second])
    return (
        {"open": first, "close": second} if ratio < 0.7 else {"open": second, "close": first} if ratio > 1 / 0.7 else {}
    )


def trade_roles(sample: Sample) -> dict[str, int]:
    """The likely price, or bid and ask, and the size, of single trades or quotes. Empty where no column is a price."""
    if sample and len(next(iter(sample.values()))) < FEWEST_ROWS:  # too few to tell, so the usual order
        first = np.array(list(sample.values())[:4])
        is_bar = (
            len(first) == len(BAR) and (first.max(axis=0) == first[1]).all() and (first.min(axis=0) == first[2]).all()
        )
        return dict(zip((*BAR, "volume") if is_bar else ("price", "size"), sample, strict=False))
    prices = [at for at, values in sample.items() if is_price(values)]
    sizes = [at for at, values in sample.items() if is_count(values)]
    if not prices:
        return {}
    if len(prices) == 2 and are_alike(*(sample[at] for at in prices)):
        bid, ask = sorted(prices, key=lambda at: np.nanmean(sample[at]))
        if not (sample[bid] > sample[ask]).any():
            return {"bid": bid, "ask": ask}
    return {"price": prices[0]} | ({"size": sizes[0]} if sizes else {})
