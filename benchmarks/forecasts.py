"""Volatility forecasts out of sample: python -m benchmarks.forecasts [--daily FILE ...] [--minutes FILE]

The S&P 500 and the Nasdaq come with the arch package. --daily adds files of daily bars, with highs and lows.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, sp500
from joblib import Parallel, delayed

import mphase_gpu as mp

from . import peers
from .tables import print_table

FIRST, WINDOW, STEP, WARM_UP = 1000, 2000, 252, 250  # days
FITTED_DAYS, TESTED_DAYS, HORIZON = 20, 11, 30

# A method takes rows of (return, range) and how many of them it may fit on. For every row it gives, from the rows up
# to that one, the next row's variance, and the signals on which a longer horizon is regressed.


def _by_phase(X, labels, online, transition):
    variances = [
        np.mean(X[: len(labels), 0][labels == phase] ** 2) if phase in labels else 0 for phase in range(len(transition))
    ]
    return online @ transition @ variances, online


def decoder(X, n_fitted, n_phases, n_columns):
    model = mp.PhaseDecoder(n_phases).fit(X[:n_fitted, :n_columns])
    start = max(n_fitted - WARM_UP, 0) if len(X) <= WINDOW + STEP else 0
    online = np.pad(model.stream().update(X[start:, :n_columns]), ((start, 0), (0, 0)))
    return _by_phase(X, model.labels_, online, model.transition_matrix_)


def _with_log(variance):
    return variance, np.column_stack([np.ones(len(variance)), np.log(variance + 1e-14)])


def ewma(X, _):
    return _with_log(pd.Series(X[:, 0] ** 2).ewm(alpha=0.06, adjust=False).mean().to_numpy())


def garch(X, n_fitted):
    scale = X[:n_fitted, 0].std()
    returns = X[:, 0] / scale
    fitted = arch_model(returns[:n_fitted], mean="Zero").fit(disp="off").params
    now = arch_model(returns, mean="Zero").fix(fitted).conditional_volatility ** 2
    return _with_log(scale**2 * (fitted @ np.stack([np.ones(len(now)), returns**2, now])))


def har(X, n_fitted):
    """The next log range on the logs of its means over 1, 5 and 22 rows, scaled to the squared returns."""
    ranges = pd.Series(X[:, 1] + 0.02 * X[:n_fitted, 1].mean())
    means = np.column_stack([np.ones(len(X)), *(np.log(ranges.rolling(n, min_periods=1).mean()) for n in (1, 5, 22))])
    shape = np.exp(2 * means @ np.linalg.lstsq(means[: n_fitted - 1], means[1:n_fitted, 1])[0])
    return shape * np.mean(X[1:n_fitted, 0] ** 2 / shape[: n_fitted - 1]), means


def gaussian_hmm(X, n_fitted):
    rows = np.column_stack([X[:, 0], np.log(X[:, 1] + 0.02 * X[:n_fitted, 1].mean())])
    rows = (rows - rows[:n_fitted].mean(axis=0)) / rows[:n_fitted].std(axis=0)
    fits = [peers.sticky_hmm(rows[:n_fitted], 4, "log", seed) for seed in range(3)]
    model = max(fits, key=lambda fit: fit.score(rows[:n_fitted]))
    logs = model._compute_log_likelihood(rows)
    online, ahead = np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-300, np.full(4, 0.25)
    for row in online:
        row *= ahead + 1e-12
        row /= row.sum()
        ahead = row @ model.transmat_
    return _by_phase(X, model.predict(rows[:n_fitted]), online, model.transmat_)


def jump_model(X, n_fitted):
    """Four states on moving averages of the log range and the size of the return."""
    from jumpmodels.jump import JumpModel

    sizes = pd.DataFrame(np.abs(X))
    rows = np.log(pd.concat([sizes.ewm(halflife=n).mean() for n in (5, 20)], axis=1).to_numpy() + 1e-6)
    rows = (rows - rows[:n_fitted].mean(axis=0)) / rows[:n_fitted].std(axis=0)
    model = JumpModel(4, jump_penalty=10.0, n_init=3, random_state=0).fit(rows[:n_fitted])
    transition = np.nan_to_num(model.transmat_)
    variance, online = _by_phase(X, np.asarray(model.labels_), np.asarray(model.predict_proba_online(rows)), transition)
    return np.where(variance > 0, variance, np.mean(X[:n_fitted, 0] ** 2)), online


METHODS = {
    "mphase_gpu, 4 phases of return and range": partial(decoder, n_phases=4, n_columns=2),
    "mphase_gpu, 4 phases of return": partial(decoder, n_phases=4, n_columns=1),
    "mphase_gpu, 2 phases of return": partial(decoder, n_phases=2, n_columns=1),
    "EWMA(0.94)": ewma,
    "GARCH(1,1)": garch,
    "HAR on the range": har,
    "sticky Gaussian HMM, 4 states": gaussian_hmm,
    "jumpmodels, 4 states": jump_model,
}


def qlike(method, X):
    """The mean of log h + r² / h, where h is the variance forecast the day before."""
    losses = []
    for today in range(FIRST, len(X), STEP):
        start = max(today - WINDOW, 0)
        with warnings.catch_warnings(action="ignore"):
            variance = method(X[start : today + STEP], today - start)[0][today - start - 1 : -1]
        losses.append(np.log(variance) + X[today : today + STEP, 0] ** 2 / variance)
    return np.concatenate(losses).mean()


def daily(series):
    yield "method", *series
    baseline = np.array([qlike(ewma, X) for X in series.values()])
    for name, method in METHODS.items():
        if method is not ewma:
            losses = Parallel(-1)(delayed(qlike)(method, X) for X in series.values())
            yield name, *(f"{loss:+.3f}".replace("-", "−") for loss in losses - baseline)


def r_squared(method, features):
    """Of the next half hour's log variance on the test days, against its mean in the fitted days."""
    day, errors = pd.factorize(features.index.date)[0], np.zeros(2)
    ahead = (features["return"] ** 2).groupby(day).transform(lambda each: each.rolling(HORIZON).sum().shift(-HORIZON))
    for first in range(0, day[-1] + 1 - FITTED_DAYS, TESTED_DAYS):
        rows = (day >= first) & (day < first + FITTED_DAYS + TESTED_DAYS)
        wanted, fitted = np.log(ahead[rows].to_numpy()), day[rows] < first + FITTED_DAYS
        with warnings.catch_warnings(action="ignore"):
            signals = method(features[rows].to_numpy(), fitted.sum())[1]
        train, test = fitted & np.isfinite(wanted), ~fitted & np.isfinite(wanted)
        guesses = signals[test] @ np.linalg.lstsq(signals[train], wanted[train])[0], wanted[train].mean()
        errors += [((wanted[test] - guess) ** 2).sum() for guess in guesses]
    return 1 - errors[0] / errors[1]


def minutes(features):
    yield "method", "R²"
    for name, method in METHODS.items():
        yield name, f"{r_squared(method, features):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daily", type=Path, nargs="*", default=[])
    parser.add_argument("--minutes", type=Path)
    options = parser.parse_args()
    histories = {name: data.load().rename(columns=str.lower) for name, data in (("S&P", sp500), ("Nasdaq", nasdaq))}
    histories |= {path.stem: mp.market.read_bars(path) for path in options.daily}
    rows = {name: mp.market.features(bars).to_numpy() for name, bars in histories.items()}
    print_table("QLIKE of the next day's variance, less EWMA's; lower is better.", daily(rows))
    if options.minutes:
        print_table(r_squared.__doc__, minutes(mp.market.features(mp.market.read_bars(options.minutes))))
