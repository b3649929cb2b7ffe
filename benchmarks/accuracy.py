"""Accuracy tables in Markdown: python -m benchmarks.accuracy [TABLE ...] [--draws 100] [--labelled FOLDER]"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

import mphase_gpu as mp
from mphase_gpu.datasets import accuracy, make, settings

from . import other_series, peers, special_series
from .tables import print_table

RULES = ("entropy", "delta", "nmi", "fwsa", "none")
PAPER = {  # Table 1 and section 5.2, in the order of RULES
    "case1": (0.8286, 0.8145, 0.8021, 0.8048),
    "case2": (0.9489, 0.9502, 0.9415, 0.9377),
    "case3": (0.9493, 0.9480, 0.9389, 0.9354),
    "case4": (0.9390, 0.9378, 0.9249, 0.9213),
    "case5": (0.9110, 0.9030, 0.8764, 0.8920),
    "ar1": (0.7791,),
    "ar2": (0.8045,),
}
SCENARIOS = [name for name in mp.datasets.SCENARIOS if name != "toy"]
NOISE = {
    "Gaussian": lambda rng: rng.standard_normal((3000, 2)),
    "t(3)": lambda rng: rng.standard_t(3, (3000, 2)),
    "Poisson(1)": lambda rng: rng.poisson(1, (3000, 2)),
}


def over_draws(function, draws, *arguments):
    def quietly(seed):
        with warnings.catch_warnings(action="ignore"):
            return function(seed, *arguments)

    with parallel_config("loky", inner_max_num_threads=1):
        return np.array(Parallel(-1)(delayed(quietly)(seed) for seed in range(draws)))


def decoded(seed, name, options):
    X, truth = make(name, seed)
    return accuracy(truth, mp.PhaseDecoder(**settings(name), **options).fit(X).labels_)


def spread(values):
    return f"{values.mean():.4f} ({values.std():.3f})"


def paper(options):
    """The paper's method; mean (standard deviation) / the paper's mean."""
    yield "scenario", *RULES
    for name, printed in PAPER.items():
        ours = [
            spread(over_draws(decoded, options.draws, name, {"refine": False, "weighting": rule})) for rule in RULES
        ]
        yield (
            name,
            *(f"{cell} / {printed[at]:.4f}" if at < len(printed) else cell for at, cell in enumerate(ours)),
        )


def windows(options):
    """The paper's method with lags, by shuffle_window."""
    yield "scenario", *(sizes := (1, 30, 60, 100, 150))
    for name in ("ar1", "ar2"):
        runs = (over_draws(decoded, options.draws, name, {"refine": False, "shuffle_window": size}) for size in sizes)
        yield name, *(f"{run.mean():.3f}" for run in runs)


def peer_scores(seed, name):
    (X, truth), (n_phases, lags) = make(name, seed), settings(name).values()
    if lags:
        return np.nan, np.nan, accuracy(truth, peers.switching_ar_labels(X, lags))
    return *(accuracy(truth, peers.hmm_labels(rows, n_phases)) for rows in (X, peers.ranks(X))), np.nan


def jump_scores(seed, name):
    (X, truth), (n_phases, lags) = make(name, seed), settings(name).values()
    return [np.nan if lags else accuracy(truth, peers.jump_labels(X, n_phases, penalty)) for penalty in (5.0, 50.0)]


def default(options):
    """The default decoder on all draws; then it and its peers on the first fifth, jumpmodels on a twentieth."""
    yield "scenario", "mphase_gpu", "on the peers' draws", "hmmlearn", "hmmlearn on ranks", "statsmodels", "jumpmodels"
    for name in SCENARIOS:
        ours, fewer = over_draws(decoded, options.draws, name, {}), max(options.draws // 5, 1)
        scores = over_draws(peer_scores, fewer, name).mean(axis=0)
        jump = over_draws(jump_scores, max(options.draws // 20, 1), name).mean(axis=0).max()
        cells = ("" if np.isnan(score) else f"{score:.3f}" for score in (ours[:fewer].mean(), *scores, jump))
        yield name, spread(ours), *cells


def other(options):
    """Other kinds of series, on a tenth of the draws."""

    def both(seed, name):
        X, truth = other_series.make(name, seed)
        count = int(truth.max() + 1)
        return accuracy(truth, mp.PhaseDecoder(count).fit(X).labels_), accuracy(truth, peers.hmm_labels(X, count))

    yield "series", "mphase_gpu", "hmmlearn"
    for name in other_series.SERIES:
        yield (
            name,
            *(f"{score:.3f}" for score in over_draws(both, max(options.draws // 10, 1), name).mean(axis=0)),
        )


def short(options):
    """Series that need an option, on a fifth of the draws. hmmlearn gets blank cells as the column's mean."""

    def scores(seed, draw, chosen):
        X, truth = draw(seed)
        found = [mp.PhaseDecoder(**own).fit(X).labels_ for own in (chosen, {})]
        found += [peers.switching_mean_labels(X) if X.shape[1] == 1 else peers.hmm_labels(np.nan_to_num(X), 2)]
        return [max((labels == truth).mean(), (labels == 1 - truth).mean()) for labels in found]

    yield "series", "option", "with it", "without", "statsmodels or hmmlearn"
    for name, (draw, chosen) in special_series.SERIES.items():
        means = over_draws(scores, max(options.draws // 5, 1), draw, chosen).mean(axis=0)
        yield name, ", ".join(f"`{key}={value!r}`" for key, value in chosen.items()), *(f"{mean:.3f}" for mean in means)


def calibration(options):
    """How often rows with a top probability of 0.85 to 0.95 are right."""

    def counts(seed, name):
        X, truth = make(name, seed)
        model = mp.PhaseDecoder(**settings(name)).fit(X)
        meaning = pd.crosstab(model.labels_, truth).idxmax(axis=1).to_numpy()
        near = abs(model.probabilities_.max(axis=1) - 0.9) < 0.05
        return (meaning[model.labels_] == truth)[near].sum(), near.sum()

    yield "scenario", "right"
    for name in SCENARIOS:
        yield name, f"{np.divide(*over_draws(counts, options.draws, name).sum(axis=0)):.3f}"


def significance(options):
    """The share of series on which phase_test rejects at 0.05; twice the draws where there are no phases."""

    def rejects(seed, series, lags):
        return mp.phase_test(series(seed), lags=lags, n_permutations=99, random_state=seed).pvalue <= 0.05

    def autoregression(weight):
        return lambda rng: lfilter([1], [1, -weight], rng.standard_normal(3000))

    nulls = [(name, draw, 0) for name, draw in NOISE.items()]
    nulls += [(f"AR(1) of {weight}, lags=1", autoregression(weight), 1) for weight in (0.5, 0.9)]
    yield "series", "rejected"
    for name, draw, lags in nulls:
        rate = over_draws(rejects, 2 * options.draws, lambda seed, draw=draw: draw(np.random.default_rng(seed)), lags)
        yield name, f"{rate.mean():.3f}"
    for name in SCENARIOS[:5]:
        yield (
            name,
            f"{over_draws(rejects, options.draws, lambda seed, name=name: make(name, seed)[0], 0).mean():.3f}",
        )


def count(options):
    """How often n_phases="auto" is right."""

    def found(seed, series):
        return mp.PhaseDecoder("auto").fit(series(seed)).n_phases_

    cases = [
        (f"{name} noise", 1, lambda seed, draw=draw: draw(np.random.default_rng(seed))) for name, draw in NOISE.items()
    ]
    cases += [
        (name, settings(name)["n_phases"], lambda seed, name=name: make(name, seed)[0])
        for name in [*SCENARIOS[:5], "three"]
    ]
    for k in (4, 5, 6):
        cases.append(
            (
                "planted",
                k,
                lambda seed, k=k: other_series.alternate(other_series.planted, k, 3 * k, (200, 400), seed)[0],
            )
        )
    yield "series", "phases", "right"
    for name, truth, series in cases:
        yield name, truth, f"{(over_draws(found, options.draws, series) == truth).mean():.2f}"


def labelled(options):
    """Adjusted Rand index on the CSV files of --labelled, whose last column is the label. Ours is over eight seeds."""
    yield "file", "phases", "mphase_gpu", "its worst seed", "refine=False", "hmmlearn"
    for path in sorted(options.labelled.glob("*.csv")) if options.labelled else []:
        table = pd.read_csv(path).select_dtypes("number").to_numpy()
        X, truth, k = table[:, :-1], table[:, -1], len(set(table[:, -1]))
        ours = [adjusted_rand_score(truth, mp.PhaseDecoder(k, random_state=seed).fit_predict(X)) for seed in range(8)]
        others = mp.PhaseDecoder(k, refine=False).fit_predict(X), peers.hmm_labels(X, k)
        scores = np.mean(ours), min(ours), *(adjusted_rand_score(truth, labels) for labels in others)
        yield path.stem, k, *map("{:.3f}".format, scores)


if __name__ == "__main__":
    tables = {
        each.__name__: each
        for each in (paper, windows, default, other, short, calibration, significance, count, labelled)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(tables)}; by default all")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--labelled", type=Path)
    arguments = parser.parse_args()
    for table in map(tables.__getitem__, arguments.tables or tables):
        print_table(table.__doc__, table(arguments))
