"""The rules that weigh each ball by how well it tells the current phases apart."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...backends.records import Array, Assignment

_TINY = 1e-300


def _entropy(xp: Any, counts: Array) -> Array:
    """Of the distributions along axis 1."""
    shares = counts / xp.maximum(counts.sum(axis=1, keepdims=True), 1)
    return -(shares * xp.log(shares + _TINY)).sum(axis=1)


def _purity(xp: Any, step: Assignment) -> Array:
    return xp.exp(-_entropy(xp, step.in_ball))


def _delta(xp: Any, step: Assignment) -> Array:
    sizes = step.sizes[:, :, None]
    rates = step.in_ball / xp.maximum(sizes, 1)
    return rates.max(axis=1) - xp.where(sizes > 0, rates, 1.0).min(axis=1)


def _mutual_information(xp: Any, step: Assignment) -> Array:
    sizes = step.sizes[:, :, None]
    in_sparse = sizes - step.in_dense
    states = xp.stack([step.in_dense.sum(axis=1), in_sparse.sum(axis=1)], axis=1)
    separate = _entropy(xp, sizes) + _entropy(xp, states)
    shared = separate - _entropy(xp, xp.concatenate([step.in_dense, in_sparse], axis=1))
    return xp.where(shared > 1e-12, 2 * shared / xp.maximum(separate, _TINY), 0.0)


def _separation(xp: Any, step: Assignment) -> Array:
    """Absolute separation between phases over that within. A column's rates cancel, so its state is enough."""
    sizes = step.sizes[:, :, None]
    shares = step.in_dense / xp.maximum(sizes, 1)
    overall = step.in_dense.sum(axis=1, keepdims=True) / sizes.sum(axis=1, keepdims=True)
    within = 2 * (step.in_dense * (1 - shares)).sum(axis=1)
    return (sizes * xp.abs(shares - overall)).sum(axis=1) / xp.maximum(within, 1.0)


def _equal(xp: Any, step: Assignment) -> Array:
    return xp.ones(step.in_ball[:, 0].shape)


RULES: dict[str, Callable[[Any, Assignment], Array]] = {
    "entropy": _purity,
    "delta": _delta,
    "nmi": _mutual_information,
    "fwsa": _separation,
    "none": _equal,
}


def target_weights(xp: Any, rule: str, step: Assignment) -> Array:
    """(R, V), each line summing to one; equal where no ball tells anything."""
    scores = RULES[rule](xp, step) + _TINY
    return scores / scores.sum(axis=1, keepdims=True)
