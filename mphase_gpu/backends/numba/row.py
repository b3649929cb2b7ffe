"""The evidence of one point at a time: for streams, and for the few points beyond the edge of the bulk."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from ..records import PRIOR_BALLS, RAY_FAR, RAY_GAIN, RAY_STEPS, Array, RowEvidence
from ..requests import Tails
from .compiler import helper, kernel

_HIGHEST = 4  # degree of a feature
_OWN = RAY_STEPS + 1  # the line of ``powers`` for a point's own angle; those before are the steps of a ray


class Scratch(NamedTuple):
    features: Array  # (F,)
    coefficients: Array  # (k, degrees) of a ray's logits
    powers: Array  # (angles, degrees): cos^4 ... 1 ... sin^4
    order: Array  # (k,)
    gains: Array  # (k,)
    logits: Array  # (k,): the result


def scratch_for(evidence: RowEvidence) -> Scratch:
    (k, n_features), degrees = evidence.weights.shape, np.arange(-_HIGHEST, _HIGHEST + 1)
    steps = np.linspace(math.atan(evidence.edge), math.pi / 2, RAY_STEPS + 1)
    angles = np.append(steps, 0)[:, None]
    powers = np.where(degrees > 0, np.sin(angles), np.cos(angles)) ** np.abs(degrees)
    return Scratch(np.empty(n_features), np.empty((k, len(degrees))), powers, np.empty(k, np.int64), *np.empty((2, k)))


@helper
def _at(scratch: Scratch, phase: int, angle: int) -> float:
    total = 0.0
    for degree in range(2 * _HIGHEST + 1):
        total += scratch.coefficients[phase, degree] * scratch.powers[angle, degree]
    return total


@helper
def _hold(evidence: RowEvidence, distance: float, scratch: Scratch) -> None:
    """Raises ``scratch.logits`` as ``Tails`` describes."""
    features, coefficients, powers, order, gains, logits = scratch
    for degree in range(1, _HIGHEST + 1):
        powers[_OWN, _HIGHEST + degree] = powers[_OWN, _HIGHEST + degree - 1] * distance * features[1]
    for phase in range(len(logits)):
        for degree in range(2 * _HIGHEST + 1):
            coefficients[phase, degree] = 0
        for line in range(len(features)):
            degree = _HIGHEST + evidence.degrees[line]
            at_infinity = features[line] / powers[_OWN, degree] if degree > _HIGHEST else 1.0
            coefficients[phase, degree] += evidence.weights[phase, line] * at_infinity
        squared = 0.0
        for axis in range(len(evidence.center)):
            along = 0.0
            for dim in range(axis + 1):
                along += evidence.whitenings[phase, axis, dim] * features[2 + dim]
            squared += along * along
        gains[phase], place = -RAY_GAIN * evidence.edge * math.sqrt(squared) / (distance * features[1]), phase
        while place and gains[order[place - 1]] > gains[phase]:
            order[place], place = order[place - 1], place - 1
        order[place] = phase

    first = math.atan(evidence.edge)
    passed = min(int((math.atan(distance) - first) / (math.pi / 2 - first) * RAY_STEPS), RAY_STEPS - 1)
    below = logits[order[0]]
    for place in range(1, len(logits)):
        wide, narrow = order[place], order[place - 1]
        held = min(logits[wide] - below, _at(scratch, wide, passed + 1) - _at(scratch, narrow, passed + 1))
        for step in range(passed + 1):
            held = max(held, _at(scratch, wide, step) - _at(scratch, narrow, step))
        earned = (gains[wide] - gains[narrow]) * max(1 - RAY_FAR * evidence.edge / distance, 0.0)
        capped = min(held, max(_at(scratch, wide, 0) - _at(scratch, narrow, 0), evidence.ceiling))
        below, logits[wide] = logits[wide], logits[narrow] + max(capped, min(held + earned, evidence.fill))


@helper
def _add_balls(point: Array, share: float, evidence: RowEvidence, scratch: Scratch) -> None:
    """Of the point that lies ``share`` of the way from the centre."""
    center, sums, holding = evidence.center, scratch.gains, PRIOR_BALLS
    for dim in range(len(point) if share < 1 else 0):
        point[dim] = center[dim] + (point[dim] - center[dim]) * share
    for phase in range(len(sums)):
        sums[phase] = PRIOR_BALLS
    for ball in range(len(evidence.radii)):
        squared = float32(0)
        for dim in range(len(point)):
            squared += (point[dim] - evidence.centers[ball, dim]) * (point[dim] - evidence.centers[ball, dim])
        if squared <= evidence.radii[ball]:
            holding += 1
            for phase in range(len(sums)):
                sums[phase] += evidence.ratios[ball, phase]
    for phase in range(len(sums)):
        scratch.logits[phase] += evidence.ball_weight * math.log(sums[phase] / holding)


@helper
def weigh_point(point: Array, evidence: RowEvidence, scratch: Scratch) -> None:
    """Fills ``scratch.logits``, and uses up ``point``."""
    features, axes, products, squared = scratch.features, evidence.axes, evidence.products, 0.0
    for axis in range(len(axes)):
        coordinate = 0.0
        for dim in range(len(point)):
            coordinate += axes[axis, dim] * (point[dim] - evidence.center[dim])
        features[2 + axis] = coordinate
        squared += coordinate * coordinate if axis < len(point) else 0.0
    features[0], features[1], distance = 1.0, 1.0 / math.sqrt(1 + squared), math.sqrt(squared)
    for axis in range(len(axes)):
        features[2 + axis] *= features[1]
    for index in range(len(products)):
        features[2 + len(axes) + index] = features[products[index, 0]] * features[products[index, 1]]
    for phase in range(len(scratch.logits)):
        logit = 0.0
        for line in range(len(features)):
            logit += evidence.weights[phase, line] * features[line]
        scratch.logits[phase] = logit
    if distance > evidence.edge:
        _hold(evidence, distance, scratch)
    if evidence.ball_weight:
        _add_balls(point, evidence.edge / max(distance, evidence.edge), evidence, scratch)


@kernel
def _weigh_rows(points: Array, rows: Array, evidence: RowEvidence, scratch: Scratch, logits: Array) -> None:
    for index in range(len(rows)):
        weigh_point(points[index], evidence, scratch)
        for phase in range(len(logits)):
            logits[phase, rows[index]] = scratch.logits[phase]


def tails(request: Tails) -> np.ndarray:
    logits, points, _, evidence = request._replace(logits=request.logits.copy())
    white = evidence.axes[: len(points)] @ (points - evidence.center[:, None])
    outer = np.flatnonzero(np.einsum("dn,dn->n", white, white) > evidence.edge**2)
    _weigh_rows(np.ascontiguousarray(points[:, outer].T), outer, evidence, scratch_for(evidence), logits)
    return logits
