"""The forward-backward pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from ..numpy import chain as plain
from ..records import FLOOR, WORD, Array, Chain, Smoothed, words_for
from ..requests import Smooth
from .compiler import helper, kernel
from .threads import split, summed
from .vectors import NARROW, add_to, column, exp, filled, lane, larger, load, load_narrow, store, total, word_at

_PAIR_WORDS = 64  # within which expected transitions are summed in float32
_TINY = 1e-200  # likelihoods are multiplied down to here before one log is taken
_SMALL = 1e-18  # and messages for two phases down to here, which float32 can hold


class _Messages(NamedTuple):
    ahead: Array  # it and the next hold their own row's evidence
    behind: Array
    restart: Array
    step: Array
    initial: Array


@kernel
def _scan_two(evidence: Array, restart: Array, step: Array, fresh: Array, backward: bool, out: Array) -> float:
    """Messages for two phases, rescaled only now and then, so that no row waits for a division."""
    n_rows, (stay0, leave0, leave1, stay1) = evidence.shape[1], (step[0, 0], step[0, 1], step[1, 0], step[1, 1])
    log_likelihood, now0, now1 = 0.0, 1.0, 0.0
    for time in range(n_rows):
        row = uint64(n_rows - 1 - time if backward else time)
        if time == 0 or restart[row + uint64(backward)]:
            ahead0, ahead1 = fresh[0] * (now0 + now1), fresh[1] * (now0 + now1)
        else:
            ahead0, ahead1 = now0 * stay0 + now1 * leave1, now0 * leave0 + now1 * stay1
        now0, now1 = ahead0 * evidence[0, row], ahead1 * evidence[1, row]
        mass = now0 + now1
        if not _SMALL < mass < 1 / _SMALL:
            log_likelihood, now0, now1 = log_likelihood + math.log(mass), now0 / mass, now1 / mass
        out[0, row + uint64(1)], out[1, row + uint64(1)] = now0, now1
    return log_likelihood + math.log(now0 + now1)


@kernel
def _join_two(messages: _Messages, out: Array, first: int, last: int, pairs: Array) -> None:
    ahead, behind, restart, step, initial = messages
    for word in range(first, last):
        row, fresh = word_at(word, out.shape[1])
        begins, before0, before1 = load(restart, 0, row), load(ahead, 0, row), load(ahead, 1, row)
        scale = (1 - begins) / (before0 + before1)
        before0, before1, later0, later1 = (
            before0 * scale,
            before1 * scale,
            load(behind, 0, row + 1),
            load(behind, 1, row + 1),
        )
        joint0 = (before0 * step[0, 0] + before1 * step[1, 0] + begins * initial[0]) * later0
        joint1 = (before0 * step[0, 1] + before1 * step[1, 1] + begins * initial[1]) * later1
        scale = 1 / (joint0 + joint1)
        store(out, 0, row, joint0 * scale)
        store(out, 1, row, joint1 * scale)
        later0, later1 = later0 * scale * fresh, later1 * scale * fresh
        add_to(pairs, 0, before0 * later0)
        add_to(pairs, 1, before0 * later1)
        add_to(pairs, 2, before1 * later0)
        add_to(pairs, 3, before1 * later1)


def _both_ways(scan: Callable[[int], float], work: float) -> float:
    """The forward and the backward scan, side by side. Returns the first one's log likelihood."""
    found = {}
    split(lambda first, last: found.update({way: scan(way) for way in range(first, last)}), 2, work)
    return found[0]


def _smooth_two(evidence: Array, restart: Array, chain: Chain, out: Array) -> tuple[float, np.ndarray]:
    n_rows, steps, fresh = len(restart), np.array([chain.transition, chain.transition.T]), (chain.initial, np.ones(2))
    both = np.empty((2, 2, 1 + n_rows), np.float32)  # row t is at t + 1, so that the first has one before it
    both[0, :, 0] = 1
    log_likelihood = _both_ways(
        lambda way: _scan_two(evidence, restart, steps[way], fresh[way], bool(way), both[way]), 15 * n_rows
    )
    messages = _Messages(both[0], both[1], restart.view(np.int8)[None], steps[0], chain.initial)
    return log_likelihood, summed(_join_two, (messages, out), n_rows, 2, 4).reshape(2, 2)


@helper
def _times(message: Any, step: Array) -> Any:
    """In two chains, since each row waits for the one before."""
    even = lane(message, 0) * load_narrow(step, 0, 0) + lane(message, 2) * load_narrow(step, 2, 0)
    odd = lane(message, 1) * load_narrow(step, 1, 0) + lane(message, 3) * load_narrow(step, 3, 0)
    if len(step) > 4:
        even += lane(message, 4) * load_narrow(step, 4, 0) + lane(message, 6) * load_narrow(step, 6, 0)
        odd += lane(message, 5) * load_narrow(step, 5, 0) + lane(message, 7) * load_narrow(step, 7, 0)
    return even + odd


@kernel
def _scan_narrow(evidence: Array, restart: Array, step: Array, fresh: Array, backward: bool, out: Array) -> float:
    """For up to NARROW phases, one in each lane. A message is scaled by the last one's sum, known by then."""
    n_rows, log_likelihood, product = evidence.shape[1], 0.0, 1.0
    message, scale = load_narrow(fresh, 0, 0), float32(1)
    for time in range(n_rows):
        row = n_rows - 1 - time if backward else time
        if time == 0 or restart[uint64(row + backward)]:
            message = load_narrow(fresh, 0, 0) * column(evidence, row)
        else:
            message = _times(message, step) * (column(evidence, row) * scale)
        mass = total(message)
        scale = float32(1) / mass
        store(out, row, 0, message)
        product *= mass
        if not _TINY < product < 1 / _TINY:
            log_likelihood, product = log_likelihood + math.log(product), 1.0
    return log_likelihood + math.log(product)


@kernel
def _join_narrow(messages: _Messages, out: Array, first: int, last: int, pairs: Array) -> None:
    ahead, behind, restart, step, initial = messages
    for row in range(first * WORD, min(last * WORD, len(ahead))):
        later = load_narrow(behind, row, 0)
        if restart[uint64(row)]:
            joint = load_narrow(initial, 0, 0) * later
            scale = float32(1) / total(joint)
        else:
            joint = _times(load_narrow(ahead, row - 1, 0), step) * later
            scale = float32(1) / total(joint)
            later *= scale
            for phase in range(len(out)):
                store(pairs, phase, 0, load_narrow(pairs, phase, 0) + ahead[uint64(row - 1), phase] * later)
        store(pairs, NARROW, 0, joint * scale)
        for phase in range(len(out)):
            out[phase, uint64(row)] = pairs[NARROW, phase]


def _smooth_narrow(evidence: Array, restart: Array, chain: Chain, out: Array) -> tuple[float, np.ndarray]:
    n_phases, n_rows = evidence.shape
    steps, fresh = (
        np.zeros((2, 4 if n_phases <= 4 else NARROW, NARROW), np.float32),
        np.zeros((2, 1, NARROW), np.float32),
    )
    steps[:, :n_phases, :n_phases] = chain.transition, chain.transition.T
    fresh[0, 0, :n_phases], fresh[1, 0, :n_phases] = chain.initial, 1
    both = np.empty((2, n_rows, NARROW), np.float32)
    log_likelihood = _both_ways(
        lambda way: _scan_narrow(evidence, restart, steps[way], fresh[way], bool(way), both[way]), 40 * n_rows
    )
    messages, chunks = _Messages(both[0], both[1], restart, steps[0], fresh[0]), -(-words_for(n_rows) // _PAIR_WORDS)
    pairs = np.zeros((chunks, NARROW + 1, NARROW), np.float32)  # the last line is scratch

    def join(first: int, last: int) -> None:
        for chunk in range(first, last):
            _join_narrow(messages, out, chunk * _PAIR_WORDS, (chunk + 1) * _PAIR_WORDS, pairs[chunk])

    split(join, chunks, 15 * n_rows)
    return log_likelihood, pairs.sum(axis=0, dtype=np.float64)[:n_phases, :n_phases]


@kernel
def _weigh(logits: Array, offsets: Array, temper: float, out: Array, first: int, last: int, sums: Array) -> None:
    for word in range(first, last):
        (row, fresh), top = word_at(word, logits.shape[1]), filled(-1e30)
        for phase in range(len(logits)):
            top = larger(top, load(logits, phase, row) - offsets[phase])
        for phase in range(len(logits)):
            store(out, phase, row, larger(exp(temper * (load(logits, phase, row) - offsets[phase] - top)), FLOOR))
        add_to(sums, 0, top * fresh)


@kernel
def _measure(probabilities: Array, earlier: Array, first: int, last: int, sums: Array) -> None:
    for word in range(first, last):
        row, fresh = word_at(word, probabilities.shape[1])
        for phase in range(len(probabilities)):
            now = load(probabilities, phase, row)
            change = now - load(earlier, phase, row)
            add_to(sums, phase, now * fresh)
            add_to(sums, len(probabilities), larger(change, 0 - change) * fresh)


def smooth(request: Smooth) -> Smoothed:
    (n_phases, n_rows), chain = request.logits.shape, request.chain
    if n_rows < WORD or n_phases > NARROW:
        return plain.smooth(request)
    evidence, probabilities = np.empty((n_phases, n_rows), np.float32), np.empty((n_phases, n_rows), np.float32)
    weighing = request.logits, request.offsets.astype(np.float32), float(request.temper), evidence
    taken_out, restart = (
        request.temper * summed(_weigh, weighing, n_rows, n_phases, 1)[0],
        plain.first_rows(request.bounds),
    )
    log_likelihood, pairs = (_smooth_two if n_phases == 2 else _smooth_narrow)(evidence, restart, chain, probabilities)
    earlier = probabilities if request.earlier is None else request.earlier
    sums = summed(_measure, (probabilities, earlier), n_rows, n_phases / 2, n_phases + 1)
    return Smoothed(probabilities, pairs * chain.transition, log_likelihood + taken_out, sums[:-1], float(sums[-1]))
