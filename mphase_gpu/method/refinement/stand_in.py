"""A phase that the fitted rows did not hold: the widest that was found made wider, or the narrowest made narrower.

With u a point in that phase's standard deviations, and f Student's density, the stand-in's lead over it is

    log f(u / width) - d log width - log f(u)

That is regressed on the model's own features, so the result is a model like any other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...backends.groups import stacked, take
from ...backends.records import Chain
from .basis import Basis
from .model import Model

WIDTH = 2.2  # about a daily stock's volatile phase over its calm one
ENTRY, EXIT = 0.002, 0.02  # chances a row
_FREEDOM = 5
_POINTS_A_FEATURE = 40


def _lead(basis: Basis, whitening: np.ndarray, width: float) -> np.ndarray:
    """(features,) weights. ``basis`` is of a group of one, and ``whitening`` (D, D) is the copied phase's."""
    rng = np.random.default_rng(0)
    n_dims = len(whitening)
    n_points = _POINTS_A_FEATURE * max(basis.size, 25)
    half = rng.standard_normal((n_dims, n_points)) * np.sqrt((_FREEDOM - 2) / rng.chisquare(_FREEDOM, n_points))
    half[:, ::2] *= width
    drawn = np.hstack([half, -half])  # so that the lead is the same up and down
    squares = np.square(drawn).sum(axis=0) / (_FREEDOM - 2)
    lead = (_FREEDOM + n_dims) / 2 * np.log((1 + squares) / (1 + squares / width**2)) - n_dims * np.log(width)
    points = basis.center[0][:, None] + np.linalg.pinv(whitening @ basis.axes[0, :n_dims]) @ drawn
    return np.linalg.lstsq(basis.of_sample(points[None].astype(np.float32))[0].T.astype(np.float64), lead, 1e-3)[0]


def with_stand_in(model: Model, width: float = WIDTH) -> Model:
    """A single model with a stand-in as its last phase, ``width`` times as wide as the phase at that end."""
    evidence = stacked([model.evidence])
    k = model.n_phases
    whitenings = evidence.of_a_row().whitenings[0]
    log_widths = -np.linalg.slogdet(whitenings)[1]
    copied = int(log_widths.argmax() if width > 1 else log_widths.argmin())
    extended = evidence.reordered(np.array([[*range(k), copied]]))
    extended.weights[0, k] += _lead(evidence.basis, whitenings[copied], width)
    if extended.bulk:
        extended.bulk.whitenings[0, k] /= width
    transition = np.pad((1 - ENTRY) * model.chain.transition, (0, 1))
    transition[:, k] = [*[ENTRY] * k, 1 - EXIT]
    transition[k, copied] = EXIT
    chain = Chain(transition, np.append((1 - ENTRY) * model.chain.initial, ENTRY))
    return replace(model, evidence=take(extended, 0), chain=chain)


def with_both_stand_ins(model: Model) -> Model:
    """A single model whose last two phases are a narrower stand-in and a wider one."""
    return with_stand_in(with_stand_in(model, 1 / WIDTH))
