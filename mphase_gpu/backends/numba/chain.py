"""The forward-backward pass."""

from __future__ import annotations

import math

import numpy as np

from ..records import Array, Chain, Smoothed
from .compiler import kernel

_TINY = 1e-200  # likelihoods are multiplied down to here before one log is taken


@kernel
def _smooth(
    evidence: Array, restart: Array, step: Array, initial: Array, work: Array, out: Array, pairs: Array
) -> float:
    n_phases, n_rows = evidence.shape
    message, ratio = work[0], work[1]
    log_likelihood, product = 0.0, 1.0
    for row in range(n_rows):
        total = 0.0
        for phase in range(n_phases):
            predicted = 0.0
            for previous in range(n_phases):
                predicted += message[previous] * step[previous, phase]
            ratio[phase] = (initial[phase] if restart[row] else predicted) * evidence[phase, row]
            total += ratio[phase]
        scale = 1.0 / total
        for phase in range(n_phases):
            out[phase, row] = message[phase] = ratio[phase] * scale
        product *= total
        if not _TINY < product < 1 / _TINY:
            log_likelihood, product = log_likelihood + math.log(product), 1.0

    for row in range(n_rows - 1, -1, -1):
        is_last = row == n_rows - 1 or restart[row + 1]
        total = 0.0
        for phase in range(n_phases):
            ahead = 0.0
            for following in range(n_phases):
                ahead += step[phase, following] * message[following]
            ratio[phase] = 1.0 if is_last else ahead
            total += ratio[phase] * out[phase, row]
        scale = 1.0 / total
        for phase in range(0 if is_last else n_phases):
            for following in range(n_phases):
                pairs[phase, following] += out[phase, row] * scale * message[following]
        for phase in range(n_phases):
            out[phase, row] *= ratio[phase] * scale
            message[phase] = ratio[phase] * scale * evidence[phase, row]
    return log_likelihood + math.log(product)


@kernel
def _smooth_two(
    evidence: Array, restart: Array, step: Array, initial: Array, work: Array, out: Array, pairs: Array
) -> float:
    """``_smooth`` for two phases: the state stays in registers, and no step waits for a division."""
    n_rows = evidence.shape[1]
    stay0, leave0, leave1, stay1 = step[0, 0], step[0, 1], step[1, 0], step[1, 1]
    log_likelihood, ahead0, ahead1 = 0.0, 1.0, 0.0
    for row in range(n_rows):
        if restart[row]:
            ahead0, ahead1 = initial[0] * (ahead0 + ahead1), initial[1] * (ahead0 + ahead1)
        now0, now1 = ahead0 * evidence[0, row], ahead1 * evidence[1, row]
        total = now0 + now1
        scale = 1.0 / total
        out[0, row], out[1, row] = now0 * scale, now1 * scale
        if not _TINY < total < 1 / _TINY:
            log_likelihood, now0, now1 = log_likelihood + math.log(total), now0 * scale, now1 * scale
        ahead0, ahead1 = now0 * stay0 + now1 * leave1, now0 * leave0 + now1 * stay1
    log_likelihood += math.log(ahead0 + ahead1)

    next0 = next1 = pair00 = pair01 = pair10 = pair11 = 0.0
    for row in range(n_rows - 1, -1, -1):
        behind0, behind1 = stay0 * next0 + leave0 * next1, leave1 * next0 + stay1 * next1
        if row == n_rows - 1 or restart[row + 1]:
            behind0, behind1, next0, next1 = 1.0, 1.0, 0.0, 0.0
        total = out[0, row] * behind0 + out[1, row] * behind1
        scale = 1.0 / total
        now0, now1 = out[0, row] * scale, out[1, row] * scale
        pair00, pair01 = pair00 + now0 * next0, pair01 + now0 * next1
        pair10, pair11 = pair10 + now1 * next0, pair11 + now1 * next1
        out[0, row], out[1, row] = now0 * behind0, now1 * behind1
        next0, next1 = behind0 * evidence[0, row], behind1 * evidence[1, row]
        if not _TINY < total < 1 / _TINY:
            next0, next1 = next0 * scale, next1 * scale
    pairs[0, 0], pairs[0, 1], pairs[1, 0], pairs[1, 1] = pair00, pair01, pair10, pair11
    return log_likelihood


def smooth(evidence: Array, restart: Array, chain: Chain) -> Smoothed:
    n_phases = len(evidence)
    probabilities, pairs = np.empty(evidence.shape, np.float32), np.zeros((n_phases, n_phases))
    step, work = np.ascontiguousarray(chain.transition), np.zeros((2, n_phases))
    log_likelihood = (_smooth_two if n_phases == 2 else _smooth)(
        np.ascontiguousarray(evidence), restart, step, chain.initial, work, probabilities, pairs
    )
    return Smoothed(probabilities, pairs * step, log_likelihood)
