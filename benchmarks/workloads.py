"""The rows that are timed."""

import numpy as np

import mphase_gpu as mp

from .peers import standardised

YEAR = 90_720  # 252 days of 360 minutes


def simulated(rows, seed=0):
    days = -(-rows // 360)
    if days > 2520:  # the calendar would run out
        return np.resize(simulated(10 * YEAR, seed), (rows, 3))
    return standardised(mp.market.triplet(mp.datasets.minute_bars(days, seed)).to_numpy()[:rows])


def real(path, rows):
    """A file's triplet, repeated if it is too short."""
    features = mp.market.triplet(mp.market.read_bars(path)).to_numpy()
    return standardised(np.resize(features, (rows, features.shape[1])))


def sector(rows, stocks=30):
    """Returns with a common factor, and common phases."""
    phases = mp.datasets.minute_bars(-(-rows // 360))["phase"].to_numpy()
    bars = [mp.datasets.minute_bars(len(phases) // 390, seed, phases=phases) for seed in range(1, stocks + 2)]
    market, *own = (mp.market.returns(each).to_numpy()[:rows] for each in bars)
    return standardised(np.hstack(own) + 0.7 * market)
