"""Empirical Bayes: each effect's prior variance is what the rows support of it."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from ..records import Bars


def supported_signal(scores: np.ndarray, group: np.ndarray, is_kept: np.ndarray, free: int, bars: Bars) -> np.ndarray:
    """(members, E): prior variance over noise variance, from squared z-scores averaged over ``free`` contrasts.

    A z² has the mean 1 + signal. So an effect gets what its own score has beyond a bar, or else what its group's mean
    has: signal = max(z² - 1 - (own bar - 1) / sqrt(free), mean over the group of min(z², own bar) - group bar).
    """
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    sizes = np.maximum(np.add.reduceat(is_kept, firsts, axis=1, dtype=np.float64), 1)
    shared = np.add.reduceat(np.minimum(scores, bars.own) * is_kept, firsts, axis=1) / sizes - bars.group
    least = np.maximum(shared * (sizes > 1), bars.least_signal / np.sqrt(1 + sizes / 10))[:, group]
    return np.maximum(scores - 1 - (bars.own - 1) / np.sqrt(free), least)


def log_choices(count: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The log of ``count`` choose ``used``."""
    return gammaln(count + 1) - gammaln(used + 1) - gammaln(count - used + 1)


def choice_cost(signal: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """(members,): the log number of ways to pick the effects that are in use. Among many, some fit by chance."""
    return log_choices(is_kept.sum(axis=1), (signal / (1 + signal) * (signal > 0.2) * is_kept).sum(axis=1))


def revised_prior(
    prior: np.ndarray, estimate: np.ndarray, variance: np.ndarray, group: np.ndarray, is_kept: np.ndarray, bars: Bars
) -> tuple[np.ndarray, np.ndarray]:
    """The next prior variances and their choice cost, from the posterior means and variances; all (members, P).

    With its own prior taken out, the rows give a parameter the precision 1 / variance - 1 / prior, and the squared
    z-score (estimate / variance)² / precision. Its new prior variance is signal / precision.
    """
    count = len(prior)
    free = prior.shape[1] // len(group)
    precision = np.maximum(1 / variance - 1 / prior, 1e-3)
    scores = (estimate / variance) ** 2 / precision
    mean_scores, mean_precision = (
        each[:, :-1].reshape(count, free, -1).sum(axis=1) / free for each in (scores, precision)
    )
    signal = supported_signal(mean_scores, group, is_kept, free, bars)
    of_balls = np.maximum(scores[:, -1:] * (estimate[:, -1:] > 0) - bars.own, bars.least_signal) / precision[:, -1:]
    wanted = np.minimum(np.concatenate([*[signal / mean_precision] * free, of_balls], axis=1), bars.widest_prior)
    # Halfway on a log scale: two effects that stand in for each other would else leave and return together.
    revised = np.sqrt(wanted * prior)
    revised[:, : -1 : len(group)] = prior[:, : -1 : len(group)]  # the intercepts stay free
    return revised, choice_cost(signal, is_kept)
