"""The libraries that users would otherwise run, each given its best chance."""

import logging
import warnings

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM
from scipy.stats import norm, rankdata

logging.getLogger("hmmlearn").setLevel(logging.ERROR)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def sticky_hmm(X, n_phases=2, implementation="scaling", seed=0):
    model = GaussianHMM(
        n_phases, "full", n_iter=100, implementation=implementation, init_params="smc", random_state=seed
    )
    model.transmat_ = np.where(np.eye(n_phases), 0.99, 0.01 / (n_phases - 1))
    return model.fit(X)


def yardstick(X, implementation="scaling"):
    """One fit and predict on standardised rows."""
    return sticky_hmm(X, implementation=implementation).predict(X)


def working_implementation(X):
    """hmmlearn's "scaling", unless it underflows on these rows."""
    try:
        yardstick(X)
    except ValueError:
        return "log"
    return "scaling"


def hmm_labels(X, n_phases):
    """The likeliest of three restarts, decoded row by row, which is what accuracy rewards."""
    X, fits = standardised(X), []
    for seed in range(3):
        for implementation in ("scaling", "log"):
            try:
                model = sticky_hmm(X, n_phases, implementation, seed)
                fits.append((model.score(X), model.predict_proba(X).argmax(axis=1)))
                break
            except ValueError:  # underflow, or a collapsed covariance
                continue
    return max(fits, key=lambda fit: fit[0])[1] if fits else np.zeros(len(X), int)


def ranks(X):
    return norm.ppf(rankdata(X, axis=0) / (len(X) + 1))


def jump_labels(X, n_phases, penalty=50.0):
    """On 41-row means of the ranks and their products."""
    from jumpmodels.jump import JumpModel

    scores = ranks(X)
    first, second = np.triu_indices(X.shape[1])
    features = pd.DataFrame(np.hstack([scores, scores[:, first] * scores[:, second]]))
    features = standardised(features.rolling(41, center=True, min_periods=1).mean())
    return np.asarray(JumpModel(n_phases, jump_penalty=penalty, n_init=3, random_state=0).fit(features).labels_)


def switching_ar_labels(X, lags):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    x = X[:, 0]
    past = np.column_stack([x[lags - lag : len(x) - lag] for lag in range(1, lags + 1)])
    model = MarkovRegression(x[lags:], 2, trend="n", exog=past)
    pooled = np.linalg.lstsq(past, x[lags:])[0]
    start = [0.99, 0.01, *np.column_stack([0.7 * pooled, 1.2 * pooled]).ravel(), 1.0]
    with warnings.catch_warnings(action="ignore"):
        labels = model.fit(start_params=start, disp=False).smoothed_marginal_probabilities.argmax(axis=1)
    return np.concatenate([np.repeat(labels[0], lags), labels])


def change_points(X):
    """ruptures' quickest search that can see a change of spread: binary segmentation, Gaussian cost."""
    import ruptures

    with warnings.catch_warnings(action="ignore"):
        search = ruptures.Binseg(model="normal", min_size=30, jump=30).fit(X)
        return search.predict(pen=X.shape[1] ** 2 * np.log(len(X)))


def switching_mean_labels(X):
    """The likeliest of twenty starts of statsmodels' ``MarkovRegression``."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    np.random.seed(0)  # noqa: NPY002
    return np.asarray(MarkovRegression(X[:, 0], 2).fit(search_reps=20).smoothed_marginal_probabilities).argmax(axis=1)
