"""Evidence that does not turn back beyond the bulk of the fitted rows."""

from __future__ import annotations

import math

import numpy as np

from ..records import RAY_FAR, RAY_GAIN, RAY_STEPS, RowEvidence
from ..requests import BallEvidence, Membership, Tails
from .balls import ball_evidence, membership
from .lines import ordered_dot

_ROWS_AT_ONCE = 4096


def _along(coefficients: dict[int, np.ndarray], angles: np.ndarray | float) -> np.ndarray:
    """(k, M): the logits of M rays, each at its angle."""
    terms = (value * (np.sin(angles) if p > 0 else np.cos(angles)) ** abs(p) for p, value in coefficients.items())
    return sum(terms, np.zeros(()))


def _held(features: np.ndarray, evidence: RowEvidence) -> np.ndarray:
    """(k, M): the smooth part of the logits of M outer points."""
    angle = np.arccos(features[1].astype(np.float64))
    first = math.atan(evidence.edge)
    coefficients = {}
    for p in np.unique(evidence.degrees).tolist():
        lines = evidence.degrees == p
        at_infinity = features[lines] / np.sin(angle) ** p if p > 0 else np.ones((lines.sum(), len(angle)))
        coefficients[p] = ordered_dot(evidence.weights[:, lines].astype(np.float64), at_infinity)
    direction = features[2 : 2 + len(evidence.center)] / np.sin(angle)
    spreads = [sum(ordered_dot(whitening, direction) ** 2) for whitening in evidence.whitenings]
    gains = -RAY_GAIN * evidence.edge * np.sqrt(spreads)
    order = np.argsort(gains, axis=0, kind="stable")
    leads = {p: np.diff(np.take_along_axis(value, order, 0), axis=0) for p, value in coefficients.items()}

    width = (math.pi / 2 - first) / RAY_STEPS
    passed = np.clip((angle - first) // width, 0, RAY_STEPS - 1)
    # Within a step, the next one's lead is a ceiling, or a peak between the two would be a turn.
    held = np.minimum(lead := _along(leads, angle), _along(leads, first + width * (passed + 1)))
    for step in range(int(passed.max()) + 1):
        held = np.maximum(held, _along(leads, first + width * np.minimum(step, passed)))
    earned = np.diff(np.take_along_axis(gains, order, 0), axis=0) * np.maximum(
        1 - RAY_FAR * evidence.edge / np.tan(angle), 0
    )
    capped = np.minimum(held, np.maximum(_along(leads, first), evidence.ceiling))
    held = np.maximum(capped, np.minimum(held + earned, evidence.fill))
    raised = np.zeros(order.shape)
    np.put_along_axis(raised, order[1:], np.cumsum(held - lead, axis=0), 0)
    return _along(coefficients, angle) + raised


def tails(request: Tails) -> np.ndarray:
    logits, points, features, evidence = request._replace(logits=request.logits.copy())
    outer = np.flatnonzero(features[1] < math.cos(math.atan(evidence.edge)))
    for first in range(0, len(outer), _ROWS_AT_ONCE):
        rows = outer[first : first + _ROWS_AT_ONCE]
        logits[:, rows] = _held(features[:, rows], evidence)
        if evidence.ball_weight:
            center, pull = evidence.center[:, None], features[1, rows]
            at_edge = center + (points[:, rows] - center) * (evidence.edge * pull / np.sqrt(1 - pull * pull))
            bits = membership(Membership(at_edge, evidence.centers, evidence.radii))
            logits[:, rows] += evidence.ball_weight * ball_evidence(
                BallEvidence(bits, np.array(len(rows)), evidence.ratios)
            )
    return logits
