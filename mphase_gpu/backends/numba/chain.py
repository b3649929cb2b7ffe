"""The forward-backward pass."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from ..groups import Ragged
from ..records import FLOOR, WORD, Array, Smoothed
from ..requests import Filter, Smooth
from .compiler import helper, kernel, view
from .members import aligned_zeros, by_member, by_piece, drain, line_at, lines_at, plainly, single, unless_short
from .vectors import NARROW, add_to, column, exp, filled, lane, larger, load, load_narrow, store, total, word_at

_PAIR_WORDS = 64  # within which expected transitions are summed in float32
_TINY = 1e-200  # likelihoods are multiplied down to here before one log is taken
_SMALL = 1e-18  # and messages for two phases down to here, which float32 can hold
_FAINT = 1e-4  # and those for more phases, which are multiplied in float32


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
    """For up to NARROW phases, one in each lane. Here too, a message is rescaled only once it is faint."""
    n_rows, log_likelihood, product = evidence.shape[1], 0.0, np.float64(1)
    message, mass = load_narrow(fresh, 0, 0), float32(1)
    for time in range(n_rows):
        row = n_rows - 1 - time if backward else time
        if time == 0 or restart[uint64(row + backward)]:
            message = load_narrow(fresh, 0, 0) * column(evidence, row)
            product *= mass
        else:
            message = _times(message, step) * column(evidence, row)
        mass = float32(total(message))
        if mass < _FAINT:
            message = message * (float32(1) / mass)
            product *= mass
            mass = float32(1)
        store(out, row, 0, message)
        if not _TINY < product < 1 / _TINY:
            log_likelihood, product = log_likelihood + math.log(product), np.float64(1)
    return log_likelihood + math.log(product * mass)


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


class _Passes(NamedTuple):
    """Of every member: addresses, and then the chain."""

    evidence: Array
    restart: Array
    messages: Array  # forward, and then backward
    n_rows: Array
    steps: Array  # (members, 2, k, k) forward and backward; padded to the lanes for more than two phases
    fresh: Array  # (members, 2, 1, k), likewise


@kernel
def _all_weigh(given: tuple[Any, ...], passes: _Passes, pieces: Array, totals: Array) -> None:
    (logits, offsets, temper, bounds), sums = given, aligned_zeros(1)
    for piece, (member, first, last) in enumerate(pieces):
        k, n = offsets.shape[1], passes.n_rows[member]
        _weigh(
            lines_at(logits[member], k, n),
            offsets[member],
            temper[member],
            lines_at(passes.evidence[member], k, n),
            first,
            last,
            sums,
        )
        drain(sums, totals[piece])
        restart = line_at(passes.restart[member], n, np.bool_)
        restart[first * WORD : last * WORD] = False
        for bound in bounds[member, :-1]:
            if first * WORD <= bound < last * WORD:
                restart[bound] = True


@view
def _two_messages(passes: _Passes, member: int, way: int) -> Array:
    """Row t is at t + 1, so that the first has one before it."""
    return lines_at(passes.messages[member] + way * 8 * (passes.n_rows[member] + 1), 2, passes.n_rows[member] + 1)


@view
def _narrow_messages(passes: _Passes, member: int, way: int) -> Array:
    return lines_at(passes.messages[member] + way * 4 * NARROW * passes.n_rows[member], passes.n_rows[member], NARROW)


@kernel
def _scan_all_two(passes: _Passes, _: int, log_likelihoods: Array, first: int, last: int) -> None:
    for scan in range(first, last):
        member, way = scan // 2, scan % 2
        n, out = passes.n_rows[member], _two_messages(passes, member, way)
        out[0, 0] = out[1, 0] = 1
        evidence, restart = lines_at(passes.evidence[member], 2, n), line_at(passes.restart[member], n, np.bool_)
        log_likelihoods[scan] = _scan_two(
            evidence, restart, passes.steps[member, way], passes.fresh[member, way, 0], way == 1, out
        )


@kernel
def _scan_all_narrow(passes: _Passes, k: int, log_likelihoods: Array, first: int, last: int) -> None:
    for scan in range(first, last):
        member, way = scan // 2, scan % 2
        n, out = passes.n_rows[member], _narrow_messages(passes, member, way)
        evidence, restart = lines_at(passes.evidence[member], k, n), line_at(passes.restart[member], n, np.bool_)
        log_likelihoods[scan] = _scan_narrow(
            evidence, restart, passes.steps[member, way], passes.fresh[member, way], way == 1, out
        )


@kernel
def _join_all_two(passes: _Passes, _: int, out: Array, pieces: Array, totals: Array) -> None:
    sums = aligned_zeros(4)
    for piece, (member, first, last) in enumerate(pieces):
        n, ahead, behind = passes.n_rows[member], _two_messages(passes, member, 0), _two_messages(passes, member, 1)
        restart = lines_at(passes.restart[member], 1, n, np.int8)
        messages = _Messages(ahead, behind, restart, passes.steps[member, 0], passes.fresh[member, 0, 0])
        _join_two(messages, lines_at(out[member], 2, n), first, last, sums)
        drain(sums, totals[piece])


@kernel
def _join_all_narrow(passes: _Passes, k: int, out: Array, pieces: Array, totals: Array) -> None:
    for piece, (member, first, last) in enumerate(pieces):
        n, ahead, behind = (
            passes.n_rows[member],
            _narrow_messages(passes, member, 0),
            _narrow_messages(passes, member, 1),
        )
        restart = line_at(passes.restart[member], n, np.bool_)
        messages = _Messages(ahead, behind, restart, passes.steps[member, 0], passes.fresh[member, 0])
        totals[piece, :] = 0
        for word in range(first, last, _PAIR_WORDS):
            pairs = np.zeros((NARROW + 1, NARROW), np.float32)  # the last line is scratch
            _join_narrow(messages, lines_at(out[member], k, n), word, min(word + _PAIR_WORDS, last), pairs)
            for cell in range(k * k):
                totals[piece, cell] += pairs[cell // k, cell % k]


@kernel
def _all_measure(probabilities: Array, earlier: Array, n_rows: Array, pieces: Array, totals: Array) -> None:
    sums, k = aligned_zeros(totals.shape[1]), totals.shape[1] - 1
    for piece, (member, first, last) in enumerate(pieces):
        _measure(
            lines_at(probabilities[member], k, n_rows[member]),
            lines_at(earlier[member], k, n_rows[member]),
            first,
            last,
            sums,
        )
        drain(sums, totals[piece])


@unless_short(lambda request: request.logits.widths)
def smooth(request: Smooth) -> Smoothed:
    logits, chain, (count, k), n_rows = request.logits, request.chain, request.offsets.shape, request.logits.widths
    if k > NARROW:
        return plainly(request)
    lanes, dtype = (2, np.float64) if k == 2 else (NARROW, np.float32)
    steps, fresh = (
        np.zeros((count, 2, 4 if 2 != k <= 4 else lanes, lanes), dtype),
        np.zeros((count, 2, 1, lanes), dtype),
    )
    steps[:, 0, :k, :k], steps[:, 1, :k, :k] = chain.transition, chain.transition.swapaxes(1, 2)
    fresh[:, 0, 0, :k], fresh[:, 1, 0, :k] = chain.initial, 1
    held = Ragged.empty(np, n_rows, k), Ragged.empty(np, n_rows, 0, bool), Ragged.empty(np, n_rows + 1, 2 * lanes)
    passes = _Passes(held[0].addresses, held[1].addresses, held[2].addresses, n_rows, steps, fresh)
    given = logits.addresses, single(request.offsets), request.temper, np.ascontiguousarray(request.bounds)
    taken_out, log_likelihoods = (
        request.temper * by_piece(_all_weigh, (given, passes), n_rows, k, 1)[:, 0],
        np.empty(2 * count),
    )
    scan, join, work = (_scan_all_two, _join_all_two, 2) if k == 2 else (_scan_all_narrow, _join_all_narrow, 15)
    by_member(scan, (passes, k, log_likelihoods), 2 * count, (10 + 2 * work) * n_rows.sum())
    out = held[0]  # the evidence has been used
    pairs = by_piece(join, (passes, k, out.addresses), n_rows, work, k * k).reshape(count, k, k) * chain.transition
    earlier = out if request.earlier is None else request.earlier
    sums = by_piece(_all_measure, (out.addresses, earlier.addresses, n_rows), n_rows, k / 2, k + 1)
    return Smoothed(out, pairs, log_likelihoods[::2] + taken_out, sums[:, :-1], sums[:, -1])


@kernel
def _forward(given: tuple[Any, ...], transition: Array, initial: Array, out: Array, first: int, last: int) -> None:
    (all_logits, n_rows, offsets, temper, bounds), k = given, initial.shape[1]
    ahead = np.empty(k)
    for member in range(first, last):
        logits, shares = (
            lines_at(all_logits[member], k, n_rows[member]),
            lines_at(out[member], k, n_rows[member], np.float64),
        )
        for sequence in range(bounds.shape[1] - 1):
            for phase in range(k):
                ahead[phase] = initial[member, phase]
            for row in range(bounds[member, sequence], bounds[member, sequence + 1]):
                top, mass = -np.inf, 0.0
                for phase in range(k):
                    top = max(top, logits[phase, row] - offsets[member, phase])
                for phase in range(k):
                    ahead[phase] *= max(
                        math.exp(temper[member] * (logits[phase, row] - offsets[member, phase] - top)), FLOOR
                    )
                    mass += ahead[phase]
                for phase in range(k):
                    shares[phase, row], ahead[phase] = ahead[phase] / mass, 0
                for phase in range(k):
                    for later in range(k):
                        ahead[later] += shares[phase, row] * transition[member, phase, later]


def forward(request: Filter) -> Ragged:
    logits, offsets, temper, bounds, chain, _ = request.smooth
    out = Ragged.empty(np, logits.widths, logits.height, np.float64)
    given = logits.addresses, logits.widths, *map(np.ascontiguousarray, (offsets, temper, bounds))
    by_member(
        _forward,
        (given, *map(np.ascontiguousarray, (chain.transition, chain.initial)), out.addresses),
        len(out),
        30 * logits.widths.sum(),
    )
    return out
