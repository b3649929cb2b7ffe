"""Newton's step for a small regression. The references are ``numpy/newton.py`` and ``priors.py``.

There are C = k - 1 contrasts of E effects, and P = C E + 1 parameters. The sample has M rows.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32, float64

from ...algebra import contrasts
from ...groups import Ragged, replaced
from ...numpy.newton import newton as by_lapack
from ...numpy.priors import choice_cost
from ...protocol import Backend
from ...records import WORD, Array, Bars, Posterior, Stepped
from ...requests import Newton
from ...sampling import places_in_spans
from ..tools.compiler import helper, inlined, kernel
from ..tools.members import by_member
from ..tools.vectors import exp, filled, larger, load, store, total, word_at
from ..tools.views import lines_at

MOST_PARAMETERS = 64  # with more, BLAS is quicker


@helper
def _dot(first: Array, line: int, second: Array, other: int) -> float:
    """The dot product of two lines of the sample."""
    size = second.shape[1]
    sums = filled(0)
    for row in range(0, size - WORD, WORD):
        sums += load(first, line, row) * load(second, other, row)
    row, fresh = word_at((size - 1) // WORD, size)
    return total(sums + load(first, line, row) * load(second, other, row) * fresh)


@inlined
def _weigh_sample(sampled: Array, across: Array, terms: Array) -> None:
    """Fill these lines of ``terms``, from the k lines of log_fitted and the k of the balls' evidence:

    C x C covariances of the contrasts; C of the balls' contrasts; C covariances of each contrast with the balls'
    evidence; and C means.
    """
    k = len(across)
    free = across.shape[1]
    size = sampled.shape[1]
    balls = free * free
    with_balls = free * free + free
    means = free * free + 2 * free
    for word in range((size + WORD - 1) // WORD):
        row = word_at(word, size)[0]
        for a in range(free):
            mean, of_balls = filled(0), filled(0)
            for phase in range(k):
                mean += across[phase, a] * exp(larger(load(sampled, phase, row), -20))
                of_balls += across[phase, a] * load(sampled, k + phase, row)
            store(terms, means + a, row, mean)
            store(terms, balls + a, row, of_balls)
            for b in range(free):
                store(terms, a * free + b, row, filled(0))
        for phase in range(k):
            fitted = exp(larger(load(sampled, phase, row), -20))
            for pair in range(free * free):
                share = across[phase, pair // free] * across[phase, pair % free] * fitted
                store(terms, pair, row, load(terms, pair, row) + share)
        for a in range(free):
            weighted = filled(0)
            for b in range(free):
                covariance = load(terms, a * free + b, row) - load(terms, means + a, row) * load(terms, means + b, row)
                store(terms, a * free + b, row, covariance)
                weighted += covariance * load(terms, balls + b, row)
            store(terms, with_balls + a, row, weighted)


@inlined
def _sum_curvature(effects: Array, terms: Array, free: int, scale: float, curvature: Array) -> None:
    """Sum the lower triangle of the curvature. The last line of ``terms`` is scratch."""
    n_effects, size = effects.shape
    last = len(curvature) - 1
    product = len(terms) - 1
    curvature[last, last] = 0
    for a in range(free):
        with_balls = free * free + free + a
        curvature[last, last] += scale * _dot(terms, with_balls, terms, with_balls - free)
        for effect in range(n_effects):
            line = a * n_effects + effect
            curvature[last, line] = scale * _dot(terms, with_balls, effects, effect)
            for b in range(a + 1):
                for word in range((size + WORD - 1) // WORD):
                    row = word_at(word, size)[0]
                    store(terms, product, row, load(terms, a * free + b, row) * load(effects, effect, row))
                for other in range(effect + 1):  # each block is symmetric
                    cell = scale * _dot(terms, product, effects, other)
                    curvature[line, b * n_effects + other] = cell
                    curvature[a * n_effects + other, b * n_effects + effect] = cell


@helper
def _factorize(matrix: Array, size: int) -> float:
    """Cholesky's factor, in the place of the lower triangle. Gives the log determinant; NaN if it is not definite."""
    log_determinant = 0.0
    for line in range(size):
        for column in range(line + 1):
            rest = matrix[line, column]
            for at in range(column):
                rest -= matrix[line, at] * matrix[column, at]
            matrix[line, column] = rest / matrix[column, column] if column < line else math.sqrt(rest)
        log_determinant += 2 * math.log(matrix[line, line])
    return log_determinant


@inlined
def _invert(curvature: Array, prior: Array, factor: Array, inverse: Array, covariance: Array) -> float:
    """covariance = (curvature + 1 / prior)⁻¹, and the log determinant of that sum.

    Where rounding has left it short of definite, its diagonal is raised until it is.
    """
    size = len(prior)
    growth = 0.0
    log_determinant = math.nan
    while not math.isfinite(log_determinant) and growth < 1e7:
        for line in range(size):
            for column in range(line):
                factor[line, column] = curvature[line, column] * (growth < 1e4)
            factor[line, line] = (1 + growth) * ((1 + 1e-5) * abs(curvature[line, line]) + 1e-6 + 1 / prior[line])
        log_determinant = _factorize(factor, size)
        growth = max(100 * growth, 1e-3)
    for line in range(size):  # of the factor's inverse, which is then added to the covariance
        for column in range(size):
            inverse[line, column] = column == line
            covariance[line, column] = 0
        for above in range(line):
            for column in range(above + 1):
                inverse[line, column] -= factor[line, above] * inverse[above, column]
        for column in range(line + 1):
            inverse[line, column] /= factor[line, line]
        for a in range(line + 1):
            for b in range(line + 1):
                covariance[a, b] += inverse[line, a] * inverse[line, b]
    return log_determinant


@helper
def _step(covariance: Array, line: int, gradient: Array, parameters: Array, prior: Array) -> float:
    step = 0.0
    for at in range(len(prior)):
        step += covariance[line, at] * (gradient[at] - parameters[at] / prior[at])
    return step


@inlined
def _revise(
    scores: Array, precision: Array, group: Array, is_kept: Array, bars: Bars, prior: Array, signal: Array
) -> None:
    """Each prior variance goes halfway to what the rows support of it. ``scores`` and ``precision`` are used up."""
    n_effects = len(group)
    last = len(prior) - 1
    free = last // n_effects
    for at in range(n_effects, last):
        scores[at % n_effects] += scores[at]
        precision[at % n_effects] += precision[at]
    for effect in range(n_effects):
        size, shared = 0.0, 0.0
        for other in range(n_effects):
            if (group[other] == group[effect]) & is_kept[other]:
                size = size + 1
                shared = shared + min(scores[other] / free, bars.own)
        least = max(
            shared / size - bars.group if size > 1 else 0.0, bars.least_signal / math.sqrt(1 + max(size, 1.0) / 10)
        )
        signal[effect] = max(scores[effect] / free - 1 - (bars.own - 1) / math.sqrt(free), least)
    for at in range(last):
        effect = at % n_effects
        if effect:  # the intercepts stay free
            prior[at] = math.sqrt(min(signal[effect] * free / precision[effect], bars.widest_prior) * prior[at])
    of_balls = max(scores[last] - bars.own, bars.least_signal) / precision[last]
    prior[last] = math.sqrt(min(of_balls, bars.widest_prior) * prior[last])


@kernel
def _laplace(
    rows: tuple[Any, ...],
    model: tuple[Any, ...],
    outputs: tuple[Any, ...],
    first: int,
    last: int,
    lines: Array,
    matrices: Array,
) -> None:
    """The posterior of each member in ``stale``: once under the old priors, to revise them, and once under the new."""
    stale, all_fitted, all_balls, all_effects, lengths, spans, places, across = rows
    scales, all_parameters, gradients, group, is_kept, bars = model
    all_covariances, priors, signals, occam = outputs
    k = len(across)
    n_effects = len(group)
    curvature = matrices[0]
    factor = matrices[1]
    inverse = matrices[2]
    sampled = lines[: 2 * k]
    size = priors.shape[1]
    for at in range(first, last):
        member = stale[at]
        for line in range(2 * k):
            address = all_fitted[member] if line < k else all_balls[member]
            values = lines_at(address, k, lengths[member], float32)
            for row in range(len(places)):
                sampled[line, row] = values[line % k, np.uint64(spans[member] * places[row])] if address else 0
        _weigh_sample(sampled, across, lines[2 * k :])
        effects = lines_at(all_effects[member], n_effects, len(places), float32)
        _sum_curvature(effects, lines[2 * k :], k - 1, scales[member], curvature)

        prior = priors[member]
        parameters = all_parameters[member]
        covariance = lines_at(all_covariances[at], size, size, float64)
        for is_revised in range(2):
            log_determinant = _invert(curvature, prior, factor, inverse, covariance)
            if is_revised:
                break
            scores, precision = factor[0], factor[1]
            for line in range(size):
                estimate = parameters[line] + _step(covariance, line, gradients[member], parameters, prior)
                ratio = (max(estimate, 0.0) if line == size - 1 else estimate) / covariance[line, line]
                precision[line] = max(1 / covariance[line, line] - 1 / prior[line], 1e-3)
                scores[line] = ratio * ratio / precision[line]
            _revise(scores, precision, group, is_kept[member], bars, prior, signals[at])
        # The slopes' determinant is the whole one times that of the intercepts' covariance.
        for pair in range((k - 1) ** 2):
            a, b = pair // (k - 1), pair % (k - 1)
            factor[a, b] = covariance[a * n_effects, b * n_effects]
        log_determinant += _factorize(factor, k - 1)
        for line in range(size):
            log_determinant += math.log(prior[line]) if line % n_effects or line == size - 1 else 0.0
        occam[member] = 0.5 * log_determinant


def _posterior(request: Newton) -> Posterior:
    """Worked out anew where it is stale."""
    stale = request.is_stale.nonzero()[0]
    before = request.posterior
    sample = request.sample
    k = request.log_fitted.height
    size, n_effects = before.prior.shape[1], request.effects.height
    prior = before.prior.copy()
    occam = before.occam.copy()
    signal = np.empty((len(stale), n_effects))
    covariance = Ragged.empty(np, np.full(len(stale), size), size, float64)
    addresses = request.log_fitted.addresses, request.balls.addresses, request.effects.addresses
    places = places_in_spans(sample.size, sample.shift)
    rows = stale, *addresses, request.log_fitted.widths, sample.span, places, contrasts(k)
    model = request.scale, request.parameters, request.gradient, request.group.values, request.is_kept, request.bars

    def scratch() -> tuple[np.ndarray, np.ndarray]:
        return np.empty((k * k + 3 * k, sample.size), float32), np.empty((3, size, size))

    given = rows, model, (covariance.addresses, prior, signal, occam)
    by_member(_laplace, given, len(stale), len(stale) * 50 * size**2, scratch)
    occam[stale] += choice_cost(signal, request.is_kept[stale])
    return Posterior(prior, replaced(before.covariance, request.is_stale, covariance), occam)


def newton(backend: Backend, request: Newton) -> Stepped:
    if request.is_stale.any() and request.parameters.shape[1] <= MOST_PARAMETERS and request.sample.size >= WORD:
        request = request._replace(posterior=_posterior(request), is_stale=np.zeros_like(request.is_stale))
    return by_lapack(backend, request)
