"""Whether the decoder is right in a crisis, on daily bars of your own: python -m benchmarks.crisis FOLDER

The folder holds a file for each stock. The exit code is 1 if a check fails.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import mphase_gpu as mp

from .tables import print_table
from .walks import walk_counts

COUNTS = 2, 3, 4, "auto"
FALLS = 3, 4, 6, 10, 20, 50  # standard deviations
SPLIT = np.log(0.1)
MOST_OF_DAYS = 0.01  # crash days that read as calm, and refit days with a jump
SLACK = 0.005  # of a probability


def turns_back(X, n_phases):
    """After 100 calm rows and three equal moves, a larger move gives the calm side more."""
    model = mp.PhaseDecoder(n_phases).fit(X[-3000:])
    rows, spread = X[-3000:].to_numpy(), X[-3000:].std().to_numpy()
    calm, worst = rows[model.labels_ == 0][:100], 0.0
    for sign in (-1, 1):
        moves = [np.tile(size * spread * [sign, 1.5][: len(spread)], (3, 1)) for size in FALLS]
        chances = np.array([model.stream().update(np.vstack([calm, move]))[-1] for move in moves])
        worst = max(worst, np.diff(np.cumsum(chances, axis=1), axis=0).max())
    return worst > SLACK


def is_inverted(returns, labels):
    """Clearly, so that two phases of about one size do not count."""
    sizes = [np.median(np.abs(returns[labels == phase])) for phase in np.unique(labels)]
    return len(sizes) > 1 and sizes[0] > 1.2 * sizes[-1]


def split_swaps(X):
    returns = X["return"].to_numpy(copy=True)
    calm = np.flatnonzero(mp.PhaseDecoder().fit(returns).labels_ == 0)
    returns[calm[len(calm) // 2]] = SPLIT
    return is_inverted(returns, mp.PhaseDecoder().fit(returns).labels_)


def walk_inverts(X, window, warm_start):
    """In the whole walk, or in any 500 rows of it that have 100 of each phase."""
    returns = X["return"].to_numpy()
    if len(returns) < window + 500:
        return False
    labels = mp.walk_forward(returns, mp.PhaseDecoder(warm_start=warm_start), window=window)[window:].argmax(axis=1)
    spans = [slice(first, first + 500) for first in range(0, len(labels), 500)]
    spans = [span for span in spans if np.bincount(labels[span], minlength=2).min() >= 100]
    return any(is_inverted(returns[window:][span], labels[span]) for span in [slice(None), *spans])


def checks(path):
    warnings.simplefilter("ignore")
    bars = mp.market.read_bars(path)
    X, found = mp.market.features(bars, "return"), {}
    for count in (2, 3, 4):
        found[f"a larger move is calmer, {count} phases"] = turns_back(X, count)
        if "high" in bars and "low" in bars:
            found[f"the same with the range, {count} phases"] = turns_back(mp.market.features(bars), count)
    found["an unadjusted split swaps the phases"] = split_swaps(X)
    for window in (500, 1000, 2000):
        for warm_start in (False, True):
            found[f"walk_forward inverts, window {window}{', warm' if warm_start else ''}"] = walk_inverts(
                X, window, warm_start
            )
    return found


def walks(path):
    """By count of phases, the first four of ``walk_counts``."""
    warnings.simplefilter("ignore")
    X = mp.market.features(mp.market.read_bars(path), "return")
    return [walk_counts(X, count)[:4] if len(X) > 1500 else (0, 0, 0, 0) for count in COUNTS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every so many files")
    options = parser.parse_args()
    paths = sorted(options.folder.iterdir())[:: options.every]
    results = dict(zip((path.stem for path in paths), Parallel(-1)(map(delayed(checks), paths)), strict=True))
    names = dict.fromkeys(check for found in results.values() for check in found)
    failed = {check: [stock for stock, found in results.items() if found.get(check)] for check in names}
    rows = ((check, len(stocks), " ".join(stocks[:8])) for check, stocks in failed.items())
    print_table(f"Of {len(paths)} stocks", [("fault", "stocks", "such as"), *rows])
    totals = np.sum(Parallel(-1)(map(delayed(walks), paths)), axis=0)
    shares = totals[:, ::2] / np.maximum(totals[:, 1::2], 1)
    header = "phases", "crash days on which the top phase has under 0.05", "refit days with a jump of 0.5"
    print_table(
        "In walk_forward", [header, *((k, *map("{:.2%}".format, own)) for k, own in zip(COUNTS, shares, strict=True))]
    )
    sys.exit(any(failed.values()) or bool(shares.max() > MOST_OF_DAYS))
