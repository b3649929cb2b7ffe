"""The live signal on daily bars of your own: python -m benchmarks.live FOLDER [TABLE ...] [--first 1 --every 2]

The folder holds a file for each stock. Every rule is refitted once a year on the last four, and sees no later row.
"""

import argparse
import warnings
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import ruptures
from joblib import Parallel, delayed
from jumpmodels.jump import JumpModel
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

import mphase_gpu as mp

from . import peers
from .tables import print_table
from .walks import MONTH, STEP, WINDOW, YEAR, explained, walk_counts

COST = 0.001  # of each trade


def walked(rule, X):
    """``rule(window, window and step)`` gives labels of the latter."""
    labels = np.full(len(X), -1)
    for day in range(WINDOW, len(X), STEP):
        labels[day : day + STEP] = rule(X[day - WINDOW : day], X[day - WINDOW : day + STEP])[WINDOW:]
    return labels


def by_hmmlearn(past, seen):
    mean, spread = past.mean(), past.std()
    model = peers.sticky_hmm(((past - mean) / spread).to_numpy(), implementation="log")
    rows, chances, labels = ((seen - mean) / spread).to_numpy(), np.full(2, 0.5), []
    logs = np.transpose(
        [multivariate_normal(*own, True).logpdf(rows) for own in zip(model.means_, model.covars_, strict=True)]
    )
    for density in np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-300:
        chances = chances @ model.transmat_ * density + 1e-300
        labels.append((chances := chances / chances.sum()).argmax())
    return np.equal(labels, model.covars_[:, 0, 0].argmax())


def smoothed(returns):
    """A downside deviation and two Sortino ratios."""
    downside = {span: returns.clip(upper=0).pow(2).ewm(halflife=span).mean() ** 0.5 for span in (10, 20, 60)}
    ratios = {f"sortino {span}": returns.ewm(halflife=span).mean() / downside[span] for span in (20, 60)}
    return pd.DataFrame({"downside": downside[10]} | ratios).replace([np.inf, -np.inf], np.nan).fillna(0)


def jump_model(features, returns):
    """And the scaling of its rows. Phase 1 has the lower return."""
    mean, spread = features.mean(), features.std()

    def scaled(rows):
        return ((rows - mean) / spread).clip(-3, 3)

    return JumpModel(2, jump_penalty=50.0, n_init=3, random_state=0).fit(scaled(features), returns), scaled


def by_jumpmodels(past, seen):
    features = smoothed(seen["return"])
    model, scaled = jump_model(features[:WINDOW], past["return"])
    return np.asarray(model.predict_online(scaled(features)))


def by_threshold(past, seen):
    """On an EWMA of the range, with a band. Span and level are those that explain most in the window."""
    sizes = seen["range"] if "range" in seen else seen["return"].abs()
    later, found = np.log(past["return"].pow(2).rolling(MONTH).mean().shift(-MONTH) + 1e-8), []
    for span, share in product((10, 20, 40), (0.5, 0.65, 0.8)):
        level = sizes.ewm(span=span).mean()
        ratio = level / level[:WINDOW].quantile(share)
        labels = (ratio > 1).astype(float).where((ratio > 1.15) | (ratio < 1 / 1.15)).ffill().fillna(0)
        found.append((np.nan_to_num(later.corr(labels[:WINDOW])), labels.to_numpy()))
    return max(found, key=lambda each: each[0])[1]


def in_hindsight(returns):
    """With no model of phases: segments of the log size, volatile where their variance is above the whole's."""
    sizes = np.log(returns.abs() + 0.3 * returns.std()).to_numpy()
    ends = ruptures.KernelCPD("linear", min_size=MONTH).fit(sizes).predict(pen=12 * sizes.var())
    segments = np.searchsorted(ends, np.arange(len(sizes)), "right")
    return (returns.pow(2).groupby(segments).transform("mean") > returns.var()).to_numpy()


def judged(returns, labels, truth):
    """Switches and false alarms a year, the median delay, R², and the worst fall of holding while calm."""
    is_on, truth, years = labels[WINDOW:] == 1, truth[WINDOW:], (len(labels) - WINDOW) / YEAR
    alarms, crises = (np.flatnonzero(np.diff(each, prepend=0, append=0)).reshape(-1, 2) for each in (is_on, truth))
    delays = [np.append(is_on[start:stop], True).argmax() for start, stop in crises]
    n_false = sum(not truth[start:stop].any() for start, stop in alarms)
    held = 1 - np.append([0, 0], is_on[:-2])  # traded at the next close
    wealth = np.cumsum(held * returns[WINDOW:].to_numpy() - COST * np.abs(np.diff(held, prepend=1)))
    fall = 1 - np.exp((wealth - np.maximum.accumulate(wealth)).min())
    delay = np.median(delays) if delays else np.nan
    return np.count_nonzero(np.diff(is_on)) / years, n_false / years, delay, explained(returns, labels), fall


def _rules(X):
    def ours(odds):
        return mp.walk_forward(X, mp.PhaseDecoder(switch_odds=odds), window=WINDOW, step=STEP, labels=True).to_numpy()

    found = {"mphase_gpu": ours(1), "mphase_gpu, switch_odds=9": ours(9), "hmmlearn": walked(by_hmmlearn, X)}
    found |= {"jumpmodels": walked(by_jumpmodels, X), "a tuned threshold": walked(by_threshold, X)}
    truth = in_hindsight(X["return"])
    return {name: judged(X["return"], own, truth) for name, own in (found | {"always calm": np.zeros(len(X))}).items()}


def _quietly(work, *given):
    with warnings.catch_warnings(action="ignore"):
        return work(*given)


def _for_each(work, stocks, *more):
    return Parallel(-1)(delayed(_quietly)(work, X, *more) for X in stocks)


def rules(stocks):
    """Means over the stocks."""
    yield "rule", "switches a year", "false alarms a year", "delay, days", "R²", "worst fall"
    found = _for_each(_rules, stocks)
    for name in found[0]:
        means = np.nanmean([own[name] for own in found], axis=0)
        yield name, *map(format, means, (".1f", ".1f", ".1f", ".3f", ".0%"))


def walks(stocks):
    """walk_forward's chance of the top phase."""
    yield "columns", "phases", "under 0.05 on crash days", "jumps of 0.5 on refit days", "on others", "R²"
    for columns, count in product((["return"], ["return", "range"]), (2, 3, 4, "auto")):
        found = np.sum(_for_each(walk_counts, [X[columns] for X in stocks], count), axis=0)
        shares = (f"{part / whole:.2%}" for part, whole in found[:6].reshape(3, 2))
        yield ", ".join(columns), count, *shares, f"{found[6] / len(stocks):.3f}"


def _on_features(X):
    features, returns = smoothed(X["return"])[100:], X["return"][100:]
    ours = [mp.PhaseDecoder(random_state=seed).fit(features).labels_ for seed in range(3)]
    gaps = [np.ptp(returns.groupby(own).mean()) * YEAR for own in (ours[0], jump_model(features, returns)[0].labels_)]
    return np.mean([adjusted_rand_score(*pair) for pair in combinations(ours, 2)]), *gaps


def features(stocks):
    """Fits of all rows of a downside deviation and two Sortino ratios."""
    yield "adjusted Rand index between seeds", "gap in the phases' annual return", "jumpmodels' gap"
    yield [f"{mean:.2f}" for mean in np.mean(_for_each(_on_features, stocks), axis=0)]


if __name__ == "__main__":
    tables = {each.__name__: each for each in (walks, rules, features)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(tables)}; by default all")
    parser.add_argument("--first", type=int, default=0, help="the first file to take")
    parser.add_argument("--every", type=int, default=1, help="take every so many files")
    options = parser.parse_args()
    paths = sorted(options.folder.iterdir())[options.first :: options.every]
    given = [
        _quietly(lambda path: mp.market.features(mp.market.read_bars(path), "return,range"), path) for path in paths
    ]
    given = [X for X in given if len(X) > WINDOW + 2 * STEP]
    for table in map(tables.__getitem__, options.tables or tables):
        print_table(f"{table.__doc__} {len(given)} stocks.", table(given))
