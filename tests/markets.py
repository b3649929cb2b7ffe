"""Made-up daily bars that behave as real ones do: volatility varies by degrees, and volume drifts."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mphase_gpu.method import pipeline


def daily_bars(days=2500, seed=0, drift=3.0):
    rng = np.random.default_rng(seed)
    volatility = 0.01 * np.exp(lfilter([0.07], [1, -0.99], rng.standard_normal(days)))
    paths = np.cumsum(volatility[:, None] * rng.standard_t(6, (days, 12)) / 4.2, axis=1)
    opening = np.log(50) + np.cumsum(paths[:, -1]) - paths[:, -1]
    moves = {
        "open": 0,
        "high": paths.max(axis=1).clip(0),
        "low": paths.min(axis=1).clip(None, 0),
        "close": paths[:, -1],
    }
    bars = pd.DataFrame({name: np.exp(opening + move) for name, move in moves.items()})
    bars["volume"] = np.exp(12 + np.linspace(0, drift, days) + 0.1 * rng.standard_normal(days)).round()
    return bars.set_axis(pd.bdate_range("2005-01-03", periods=days, name="time"))


def daily_returns(seed, n_rows=2520):
    rng = np.random.default_rng(seed)
    is_volatile = np.cumsum(rng.random(n_rows) < 1 / 90) % 2
    return (0.01 * rng.standard_t(5, n_rows) * (1 + 1.2 * is_volatile))[:, None]


def index_returns():
    """Real ones, of twenty years each."""
    from arch.data import nasdaq, sp500

    return [np.diff(np.log(index.load()["Close"].to_numpy()))[:, None] for index in (sp500, nasdaq)]


def series_of_one_group():
    """Of uneven lengths and kinds, yet near enough in length for the pipeline to stack them."""
    noise = np.random.default_rng(0).standard_normal((655, 1))
    return {"a": daily_returns(0, 700), "noise": noise, "b": daily_returns(1, 641), "c": daily_returns(2, 767).round(2)}


@contextmanager
def sizes_of_groups():
    """The members of each group that the pipeline stacks."""
    with mock.patch.object(pipeline, "Group", side_effect=pipeline.Group) as made:
        yield (sizes := [])
    sizes += [len(call.args[2].place) for call in made.call_args_list]
