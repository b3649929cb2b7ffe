"""What each special case of refinement buys: python -m benchmarks.cases FOLDER [--draws 20]

Each is switched off in turn. The folder holds daily bars, a file for each stock.
"""

import argparse
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
from joblib import Parallel, delayed

import mphase_gpu as mp
from mphase_gpu.backends.numpy import priors
from mphase_gpu.datasets import accuracy, make, settings
from mphase_gpu.method import tuning
from mphase_gpu.method.refinement import selection
from mphase_gpu.support.host import limit_threads

from . import other_series, special_series
from .accuracy import NOISE, SCENARIOS
from .tables import print_table

CASES = {
    "nothing": None,
    "a clear first start needs no rival": (tuning, "CLEAR_SCORE", np.inf),
    "starts that are alike run once": (tuning, "SAME_START", 2),
    "faint starts all converge": (tuning, "FAINT_SCORE", -np.inf),
    "high orders count less in a start": (tuning, "HIGH_ORDER_TRUST", 1.0),
    "a last start from the spread": (selection, "_from_the_spread", lambda *_: []),
    "a rival for phases that straddle": (tuning, "STRADDLE_BAR", np.inf),
    "quantiles win near ties": (tuning, "QUANTILE_LEAD", (0.0, 0.0)),
    "drift is discounted": (selection, "discount_drift", lambda _, runs: runs),
    "choosing effects has a cost": (priors, "choice_cost", lambda signal, _: np.zeros(len(signal))),
    "scores are polished": (tuning, "POLISHING_STEPS", 0),
    "more than five phases pay for switches": (tuning, "SWITCH_COST", 0.0),
}


def fitted(series, **options):
    return list(mp.decode_many(dict(enumerate(series)), mp.PhaseDecoder(**options)).values())


def simulated(draws):
    kinds = {name: (make, settings(name)) for name in SCENARIOS}
    kinds |= {name: (other_series.make, {"n_phases": kind[1]}) for name, kind in other_series.SERIES.items()}
    kinds |= {
        name: (lambda _, seed, draw=draw: draw(seed), options)
        for name, (draw, options) in special_series.SERIES.items()
    }
    for name, (draw, options) in kinds.items():
        series, truths = zip(*(draw(name, seed) for seed in range(draws)), strict=True)
        models = fitted(series, **options)
        yield name, np.mean([accuracy(truth, model.labels_) for truth, model in zip(truths, models, strict=True)])


def steadiness(series, n_phases):
    """The share of rows on which two seeds agree, and the mean number of segments."""
    first, second = (fitted(series, n_phases=n_phases, random_state=seed) for seed in (0, 1))
    agreed = np.mean([np.mean(a.labels_ == b.labels_) for a, b in zip(first, second, strict=True)])
    return f"{agreed:.3f}, {np.mean([len(model.segments_) for model in first]):.0f}"


def measured(case, stocks, draws):
    with (
        warnings.catch_warnings(action="ignore"),
        limit_threads(1),
        mock.patch.object(*case) if case else nullcontext(),
    ):
        began, right = time.process_time(), dict(simulated(draws))
        seconds = time.process_time() - began
        noise = [draw(np.random.default_rng(seed)) for draw in NOISE.values() for seed in range(draws)]
        noise += [np.random.default_rng(seed).standard_t(4, (1000, 20)) for seed in range(draws)]
        faint = [make(name, seed)[0] for name in ("case1", "case5") for seed in range(draws)]
        returns = [rows[:, 0] for rows in stocks]
        windows = [own[first : first + 500] for own in returns for first in range(0, len(own) - 500, 250)]
        counts = [model.n_phases_ for model in fitted(returns[::3], n_phases="auto")]
        return right, (
            f"{seconds:.0f}",
            sum(model.n_phases_ > 1 for model in fitted(noise)),
            sum(model.n_phases_ != 2 for model in fitted(faint, n_phases="auto")),
            sum(model.n_phases_ == 1 for model in fitted(windows)),
            *(steadiness(*each) for each in ((returns, 4), (stocks, 2), (stocks, 4))),
            f"{np.mean(counts):.2f}",
        )


def rows(stocks, draws):
    yield (
        *("without", "largest loss of accuracy", "largest gain", "seconds", "noise with phases", "wrong counts"),
        *("stocks: windows with one phase", "seeds agree, segments: returns, 4 phases", "with volume, 2", "and 4"),
        "phases, auto",
    )
    found = Parallel(-1)(delayed(lambda name: measured(CASES[name], stocks, draws))(name) for name in CASES)
    for name, (right, others) in zip(CASES, found, strict=True):
        changes = {kind: value - found[0][0][kind] for kind, value in right.items()}
        ends = (pick(changes, key=changes.get) for pick in (min, max))
        yield name, *(f"{kind} {changes[kind]:+.3f}" if abs(changes[kind]) > 5e-4 else "" for kind in ends), *others


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=20)
    options = parser.parse_args()
    bars = map(mp.market.read_bars, sorted(options.folder.iterdir())[::7])
    stocks = [mp.market.triplet(own).to_numpy() for own in bars]
    print_table(f"{options.draws} draws of each kind, and {len(stocks)} stocks.", rows(stocks, options.draws))
