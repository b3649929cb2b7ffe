"""A phase for a crisis that the fitted rows did not hold: the widest phase that was found, made wider.

With u a point in that phase's standard deviations, and f Student's density, the stand-in's lead over it is

    log f(u / WIDTH) - d log WIDTH - log f(u)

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


def _lead(basis: Basis, whitening: np.ndarray) -> np.ndarray:
    """(features,) weights. ``basis`` is of a group of one, and ``whitening`` (D, D) is the widest phase's."""
    rng = np.random.default_rng(0)
    n_dims = len(whitening)
    n_points = _POINTS_A_FEATURE * max(basis.size, 25)
    half = rng.standard_normal((n_dims, n_points)) * np.sqrt((_FREEDOM - 2) / rng.chisquare(_FREEDOM, n_points))
    half[:, ::2] *= WIDTH
    drawn = np.hstack([half, -half])  # so that the lead is the same up and down
    squares = np.square(drawn).sum(axis=0) / (_FREEDOM - 2)
    lead = (_FREEDOM + n_dims) / 2 * np.log((1 + squares) / (1 + squares / WIDTH**2)) - n_dims * np.log(WIDTH)
    points = basis.center[0][:, None] + np.linalg.pinv(whitening @ basis.axes[0, :n_dims]) @ drawn
    return np.linalg.lstsq(basis.of_sample(points[None].astype(np.float32))[0].T.astype(np.float64), lead, 1e-3)[0]


def with_stand_in(model: Model) -> Model:
    """A single model with a stand-in as its last phase."""
    evidence = stacked([model.evidence])
    k = model.n_phases
    whitenings = evidence.of_a_row().whitenings[0]
    widest = int(np.linalg.slogdet(whitenings)[1].argmin())
    wider = evidence.reordered(np.array([[*range(k), widest]]))
    wider.weights[0, k] += _lead(evidence.basis, whitenings[widest])
    if wider.bulk:
        wider.bulk.whitenings[0, k] /= WIDTH
    transition = np.pad((1 - ENTRY) * model.chain.transition, (0, 1))
    transition[:, k] = [*[ENTRY] * k, 1 - EXIT]
    transition[k, widest] = EXIT
    chain = Chain(transition, np.append((1 - ENTRY) * model.chain.initial, ENTRY))
    return replace(model, evidence=take(wider, 0), chain=chain)
