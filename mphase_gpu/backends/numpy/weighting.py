"""The rules that weigh each ball by how well it tells the current phases apart."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..records import Assignment

_TINY = 1e-300


def _entropy(counts: np.ndarray) -> np.ndarray:
    """The entropy of the distributions along axis 1."""
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return -(shares * np.log(shares + _TINY)).sum(axis=1)


def _purity(step: Assignment) -> np.ndarray:
    return np.exp(-_entropy(step.in_ball))


def _delta(step: Assignment) -> np.ndarray:
    sizes = step.sizes[:, :, None]
    rates = step.in_ball / np.maximum(sizes, 1)
    return rates.max(axis=1) - np.where(sizes > 0, rates, 1.0).min(axis=1)


def _mutual_information(step: Assignment) -> np.ndarray:
    sizes = step.sizes[:, :, None]
    in_sparse = sizes - step.in_dense
    states = np.stack([step.in_dense.sum(axis=1), in_sparse.sum(axis=1)], axis=1)
    separate = _entropy(sizes) + _entropy(states)
    shared = separate - _entropy(np.concatenate([step.in_dense, in_sparse], axis=1))
    return np.where(shared > 1e-12, 2 * shared / np.maximum(separate, _TINY), 0.0)


def _separation(step: Assignment) -> np.ndarray:
    """Absolute separation between phases over that within. A column's rates cancel, so its state is enough."""
    sizes = step.sizes[:, :, None]
    shares = step.in_dense / np.maximum(sizes, 1)
    overall = step.in_dense.sum(axis=1, keepdims=True) / sizes.sum(axis=1, keepdims=True)
    within = 2 * (step.in_dense * (1 - shares)).sum(axis=1)
    return (sizes * np.abs(shares - overall)).sum(axis=1) / np.maximum(within, 1.0)


def _equal(step: Assignment) -> np.ndarray:
    return np.ones(step.in_ball[:, 0].shape)


RULES: dict[str, Callable[[Assignment], np.ndarray]] = {
    "entropy": _purity,
    "delta": _delta,
    "nmi": _mutual_information,
    "fwsa": _separation,
    "none": _equal,
}


def target_weights(rule: str, step: Assignment) -> np.ndarray:
    """(members, V), each line summing to one; equal where no ball tells anything."""
    scores = RULES[rule](step) + _TINY
    return scores / scores.sum(axis=1, keepdims=True)
