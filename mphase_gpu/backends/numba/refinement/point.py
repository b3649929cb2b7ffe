"""The evidence of one point at a time: for streams, and for the few points beyond the edge of the bulk.

The reference is ``numpy/tails.py``.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int64

from ...groups import Ragged
from ...records import PRIOR_BALLS, RAY_FAR, RAY_GAIN, RAY_STEPS, WORD, Array, RowEvidence
from ...requests import Tails
from ..tools.compiler import helper, inlined, kernel
from ..tools.members import by_piece, unless_short
from ..tools.vectors import (
    filled,
    load,
    store,
    word_at,
)
from ..tools.views import lines_at

_HIGHEST = 4  # degree of a feature
_OWN = RAY_STEPS + 1  # the line of ``powers`` for a point's own angle; those before are the steps of a ray


class Scratch(NamedTuple):
    features: Array  # (F,)
    coefficients: Array  # (k, degrees) of a ray's logits
    powers: Array  # (angles, degrees): cos^4 ... 1 ... sin^4
    order: Array  # (k,)
    gains: Array  # (k,)
    logits: Array  # (k,): the result


@inlined
def evidence_of(group: RowEvidence, at: int) -> RowEvidence:
    return RowEvidence(
        group.center[at],
        group.axes[at],
        group.products[at],
        group.degrees[at],
        group.weights[at],
        group.centers[at],
        group.radii[at],
        group.ratios[at],
        group.whitenings[at],
        group.ball_weight[at],
        group.edge[at],
        group.fill[at],
        group.ceiling[at],
    )


def scratch_for(weights: np.ndarray) -> Scratch:
    """Working space for models whose weights end in the axes (k, F)."""
    k, n_features = weights.shape[-2:]
    n_degrees = 2 * _HIGHEST + 1
    powers = np.ones((_OWN + 1, n_degrees))
    return Scratch(np.empty(n_features), np.empty((k, n_degrees)), powers, np.empty(k, int64), np.empty(k), np.empty(k))


@helper
def tabulate_ray(edge: float, powers: Array) -> None:
    """Fills a scratch's ``powers`` for a model with that edge."""
    first = math.atan(edge)
    for step in range(_OWN):
        angle = first + step * (math.pi / 2 - first) / RAY_STEPS
        sine, cosine = math.sin(angle), math.cos(angle)
        for degree in range(1, _HIGHEST + 1):
            powers[step, _HIGHEST + degree] = powers[step, _HIGHEST + degree - 1] * sine
            powers[step, _HIGHEST - degree] = powers[step, _HIGHEST - degree + 1] * cosine


@helper
def _lead(coefficients: Array, powers: Array, wide: int, narrow: int, step: int) -> float:
    """The lead of one phase's logit over another's, at that step of the ray."""
    of_wide = of_narrow = 0.0
    for degree in range(2 * _HIGHEST + 1):
        of_wide += coefficients[wide, degree] * powers[step, degree]
        of_narrow += coefficients[narrow, degree] * powers[step, degree]
    return of_wide - of_narrow


@inlined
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
        gains[phase] = -RAY_GAIN * evidence.edge * math.sqrt(squared) / (distance * features[1])
        place = phase
        while place and gains[order[place - 1]] > gains[phase]:
            order[place] = order[place - 1]
            place = place - 1
        order[place] = phase

    first = math.atan(evidence.edge)
    passed = min(int((math.atan(distance) - first) / (math.pi / 2 - first) * RAY_STEPS), RAY_STEPS - 1)
    below = logits[order[0]]
    for place in range(1, len(logits)):
        wide = order[place]
        narrow = order[place - 1]
        held = min(logits[wide] - below, _lead(coefficients, powers, wide, narrow, passed + 1))
        for step in range(passed + 1):
            held = max(held, _lead(coefficients, powers, wide, narrow, step))
        earned = (gains[wide] - gains[narrow]) * max(1 - RAY_FAR * evidence.edge / distance, 0.0)
        capped = min(held, max(_lead(coefficients, powers, wide, narrow, 0), evidence.ceiling))
        below = logits[wide]
        logits[wide] = logits[narrow] + max(capped, min(held + earned, evidence.fill))


@inlined
def _add_balls(point: Array, share: float, evidence: RowEvidence, scratch: Scratch) -> None:
    """Add the balls' evidence of the point that lies ``share`` of the way from the centre."""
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


@inlined
def weigh_point(point: Array, evidence: RowEvidence, scratch: Scratch) -> None:
    """Fills ``scratch.logits``, and uses up ``point``."""
    features = scratch.features
    axes = evidence.axes
    products = evidence.products
    squared = 0.0
    for axis in range(len(axes)):
        coordinate = 0.0
        for dim in range(len(point)):
            coordinate += axes[axis, dim] * (point[dim] - evidence.center[dim])
        features[2 + axis] = coordinate
        squared += coordinate * coordinate if axis < len(point) else 0.0
    features[0] = 1.0
    features[1] = 1.0 / math.sqrt(1 + squared)
    distance = math.sqrt(squared)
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
def _tails(
    given: tuple[Any, ...],
    models: RowEvidence,
    out: Array,
    pieces: Array,
    _: Array,
    squares: Array,
    point: Array,
    scratch: Scratch,
) -> None:
    all_logits, all_points, n_rows = given
    k = len(scratch.logits)
    n_dims = len(point)
    for piece in range(len(pieces)):
        at, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        evidence = evidence_of(models, at)
        points = lines_at(all_points[at], n_dims, n_rows[at], float32)
        tabulate_ray(evidence.edge, scratch.powers)
        logits, held = lines_at(all_logits[at], k, n_rows[at], float32), lines_at(out[at], k, n_rows[at], float32)
        for word in range(first, last):
            row = word_at(word, n_rows[at])[0]
            squared = filled(0)
            for axis in range(n_dims):
                coordinate = filled(0)
                for dim in range(n_dims):
                    coordinate += evidence.axes[axis, dim] * (load(points, dim, row) - evidence.center[dim])
                squared += coordinate * coordinate
            store(squares, 0, 0, squared)
            for tail_row in range(word * WORD, row + WORD):
                is_outer = squares[0, tail_row - row] > evidence.edge * evidence.edge
                if is_outer:
                    for dim in range(n_dims):
                        point[dim] = points[dim, tail_row]
                    weigh_point(point, evidence, scratch)
                for phase in range(k):
                    held[phase, tail_row] = scratch.logits[phase] if is_outer else logits[phase, tail_row]


@unless_short(lambda request: request.logits.widths)
def tails(request: Tails) -> Ragged:
    logits, points, _, evidence = request
    out = Ragged.empty(np, logits.widths, logits.height)
    given = (
        (logits.addresses, points.addresses, points.widths),
        RowEvidence(*map(np.ascontiguousarray, evidence)),
        out.addresses,
    )
    by_piece(
        _tails, given, out.widths, 20, scratch=lambda: (np.empty(points.height, float32), scratch_for(evidence.weights))
    )
    return out
