"""A ticker that is renamed within one file is one history."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from .meanings.nesting import typical

_FEWEST_ROWS = 5
_MOVES = 4.0  # typical ones, within which the price must go on
_VOLUME_RATIO = 4.0


def _goes_on(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    before, after = old[-20:], new[:20]
    move = typical(np.concatenate([np.diff(np.log(side["close"])) for side in (before, after)]))
    if not abs(np.log(after["close"].iloc[0] / before["close"].iloc[-1])) <= _MOVES * move:
        return False
    volumes = [side["volume"].median() + 1 for side in (before, after) if "volume" in side]
    return len(volumes) < 2 or not max(volumes) > _VOLUME_RATIO * min(volumes)


def renames(frames: dict[str, pd.DataFrame]) -> dict[str, str]:
    """Each old symbol's new one, oldest first: the only one that begins at the file's next time, at the same price."""
    frames = {symbol: bars for symbol, bars in frames.items() if len(bars) >= _FEWEST_ROWS}
    if len(frames) < 2 or min(bars.index[-1] for bars in frames.values()) >= max(
        bars.index[0] for bars in frames.values()
    ):
        return {}
    times = np.unique(np.concatenate([bars.index.asi8 for bars in frames.values()]))
    beginning = defaultdict(list)
    longest = max(np.diff(bars.index.asi8[-250:]).max() for bars in frames.values())
    for symbol, bars in frames.items():
        beginning[bars.index.asi8[0]].append(symbol)
    pairs = []
    for old, bars in sorted(frames.items(), key=lambda item: item[1].index[-1]):
        following = times[np.searchsorted(times, bars.index.asi8[-1], "right") :][:1].tolist()
        if following and following[0] - bars.index.asi8[-1] <= 2 * longest:
            pairs += [(old, new) for new in beginning[following[0]] if _goes_on(bars, frames[new])]
    olds, news = [old for old, _ in pairs], [new for _, new in pairs]
    return {old: new for old, new in pairs if olds.count(old) == news.count(new) == 1}
