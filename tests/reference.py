"""Each stage, slow and literal. The backends must match these."""

import math
from itertools import groupby, pairwise, product

import numpy as np

from mphase_gpu.backends.loss import xlogx_table


def balls(points, centers, size):
    """Squared radii, and (V, N) membership with ties included."""
    distances = np.zeros((len(centers), points.shape[1]), np.float32)
    for ball, center in enumerate(centers):
        for column, value in zip(points, center, strict=True):
            distances[ball] += (column - value) * (column - value)
    radii = np.sort(distances, axis=1)[:, size - 1]
    return radii, distances <= radii[:, None]


def dense_rows(events, gap_threshold, run_threshold):
    rows = [row for row, event in enumerate(events) if event]
    gaps = list(pairwise([-1, *rows, len(events)]))
    dense = [False] * len(events)
    for is_short, run in groupby(gaps, lambda gap: gap[1] - gap[0] - 1 < gap_threshold):
        run = list(run)
        if is_short and len(run) >= run_threshold:
            for row in range(max(run[0][0], 0), min(run[-1][1] + 1, len(events))):
                dense[row] = True
    return dense


def loss(sequences, states, penalty):
    """By the definition, with ordinary logarithms; and again from the shared table, which settles ties."""
    pairs = [pair for events, dense in zip(sequences, states, strict=True) for pair in zip(events, dense, strict=True)]
    segments = sum(len(list(groupby(dense))) for dense in states)
    table, plain, tabled = xlogx_table(len(pairs)), 0.0, 0.0
    for state in (True, False):
        n, m = (
            sum(dense == state for _, dense in pairs),
            sum(bool(event) for event, dense in pairs if dense == state),
        )
        plain += sum(count * math.log(count / n) for count in (m, n - m) if count)
        tabled += table[m] + table[n - m] - table[n]
    assert math.isclose(plain, tabled, abs_tol=1e-9)
    return -2.0 * tabled + penalty * segments


def hfs(sequences, penalty, min_run):
    """(loss, T, T*, dense), trying every pair: the single segment first, then lower T, then higher T*."""
    single = [[False] * len(events) for events in sequences]
    best = loss(sequences, single, penalty), 0, 0, single
    longest_gap = max(
        (len(list(run)) for events in sequences for event, run in groupby(events) if not event), default=0
    )
    most_gaps = max(sum(events) for events in sequences) + 1
    for thresholds in product(range(1, longest_gap + 2), range(most_gaps, min_run - 1, -1)):
        states = [dense_rows(events, *thresholds) for events in sequences]
        if (value := loss(sequences, states, penalty)) < best[0]:
            best = value, *thresholds, states
    return *best[:3], [state for states in best[3] for state in states]


def _entropy(*columns):
    shares = np.unique(np.column_stack(columns), axis=0, return_counts=True)[1] / len(columns[0])
    return -(shares * np.log(shares)).sum()


def target_weights(rule, emission, membership, labels):
    phases, scores = np.unique(labels), []
    for column, held in zip(emission.T, membership, strict=True):
        if rule == "entropy":
            scores.append(np.exp(-_entropy(labels[held])))
        elif rule == "delta":
            scores.append(np.ptp([held[labels == phase].mean() for phase in phases]))
        elif rule == "nmi":
            separate = _entropy(labels) + _entropy(column)
            scores.append(2 * (separate - _entropy(labels, column)) / separate)
        elif rule == "fwsa" and np.ptp(column):
            centroids = np.array([column[labels == phase].mean() for phase in phases])[np.searchsorted(phases, labels)]
            within = max(abs(column - centroids).sum(), np.ptp(column))  # at least one row's worth
            scores.append(abs(centroids - column.mean()).sum() / within)
        else:
            scores.append(float(rule == "none"))
    return np.array(scores) / sum(scores)


def nearest_centroids(emission, weights, labels):
    centroids = np.array([emission[labels == phase].mean(axis=0) for phase in range(labels.max() + 1)])
    return (weights * (emission[:, None] - centroids) ** 2).sum(axis=2).argmin(axis=1)


def forward_backward(evidence, restart, chain):
    """Filtered and smoothed probabilities (k, N), expected transitions, and the log likelihood."""
    rows, forward, log_likelihood = evidence.T.astype(float), [], 0.0
    for row, is_first in zip(rows, restart, strict=True):
        joint = (chain.initial if is_first else forward[-1] @ chain.transition) * row
        log_likelihood += math.log(joint.sum())
        forward.append(joint / joint.sum())
    smoothed, pairs = list(forward), np.zeros_like(chain.transition)
    for t in range(len(rows) - 2, -1, -1):
        if not restart[t + 1]:
            both = forward[t][:, None] * chain.transition * smoothed[t + 1] / (forward[t] @ chain.transition)
            smoothed[t], pairs = both.sum(axis=1), pairs + both
    return np.array(forward).T, np.array(smoothed).T, pairs, log_likelihood
