"""The forward-backward pass, and the forward pass alone. The reference is ``numpy/chain.py``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32

from ...groups import Ragged
from ...records import FLOOR, WORD, Array, Chain, Smoothed
from ...requests import Filter, Smooth
from ..tools.compiler import inlined, kernel
from ..tools.members import PIECE_WORDS, addresses, as_float32, by_member, plainly, unless_short, word_lines
from ..tools.pairs import first_pair, load_pair, masses, stepped, store_pair
from ..tools.vectors import (
    add_to,
    exp,
    filled,
    lane,
    larger,
    load,
    same,
    store,
    total,
    word_at,
)
from ..tools.views import aligned, lines_at

_MOST_PHASES = 8  # with more, the reference serves
_FAINT = 1e-12  # a message is rescaled only below this, so that few rows wait for a division


@inlined
def _weigh(logits: Array, offsets: Array, temper: float, evidence: Array) -> float:
    """Fills in each row's evidence over its highest, and returns the log of what that took out."""
    n_rows, taken_out = logits.shape[1], 0.0
    for word in range((n_rows + WORD - 1) // WORD):
        row, fresh = word_at(word, n_rows)
        top = filled(-1e30)
        for phase in range(len(logits)):
            top = larger(top, load(logits, phase, row) - offsets[phase])
        for phase in range(len(logits)):
            store(evidence, phase, row, larger(exp(temper * (load(logits, phase, row) - offsets[phase] - top)), FLOOR))
        taken_out += total(top * fresh)
    return temper * taken_out


@inlined
def _scan(evidence: Array, bounds: Array, steps: Array, half: tuple[int, ...], messages: Array) -> float:
    """Both passes at once, and the log likelihood. Each message holds its own row's evidence, and has any scale.

    The first half of the lines of ``messages`` get the forward message of the row before, or zero where a sequence
    begins. The other half get the backward message.
    """
    log_likelihood = 0.0
    for sequence in range(len(bounds) - 1):
        start = bounds[sequence]
        stop = bounds[sequence + 1]
        ahead = first_pair(steps, half)
        for phase in range(len(half)):
            messages[phase, start] = 0
        for row in range(start, stop):
            pair = ahead * load_pair(evidence, row, start + stop - 1 - row, half)
            mass = masses(pair)
            if (lane(mass, 0) < _FAINT) | (lane(mass, len(half)) < _FAINT) | (row == stop - 1):
                log_likelihood += math.log(np.float64(lane(mass, 0)))
                pair = pair / mass
            store_pair(messages, row + 1, start + stop - 1 - row, pair)
            ahead = stepped(pair, steps)
    return log_likelihood


@inlined
def _join(messages: Array, steps: Array, word: int, earlier: Array, out: Array, sums: Array) -> None:
    """A word of probabilities. ``sums`` has the k x k pairs over their transitions, the k sizes, the change, and k
    lines of scratch.
    """
    k = len(out)
    half = len(steps) - 1
    row, fresh = word_at(word, out.shape[1])
    mass_before = filled(0)
    mass = filled(0)
    scratch = k * k + k + 1
    for phase in range(k):
        mass_before += load(messages, phase, row)
    begins = same(mass_before, 0)
    scale_before = 1 / (mass_before + begins)
    for phase in range(k):
        ahead = filled(0)
        for before in range(k):
            ahead += load(messages, before, row) * steps[before, phase]
        joint = (ahead * scale_before + begins * steps[half, phase]) * load(messages, half + phase, row)
        store(sums, scratch + phase, 0, joint)
        mass += joint
    scale = 1 / mass
    for phase in range(k):
        share = load(sums, scratch + phase, 0) * scale
        store(out, phase, row, share)
        add_to(sums, k * k + phase, share * fresh)
        change = share - load(earlier, phase, row) if len(earlier) else filled(0)
        add_to(sums, k * k + k, larger(change, 0 - change) * fresh)
        later = load(messages, half + phase, row) * scale * scale_before * fresh
        for before in range(k):
            add_to(sums, before * k + phase, load(messages, before, row) * later)


@kernel
def _smooth(
    given: tuple[Any, ...], half: tuple[int, ...], totals: Array, first: int, last: int, lines: Array, messages: Array
) -> None:
    """A member at a time, so that its messages stay in the cache. ``totals`` ends in the log likelihood."""
    all_logits, all_earlier, all_out, offsets, temper, bounds, steps = given
    k = offsets.shape[1]
    sums = aligned(lines)
    for member in range(first, last):
        n_rows = bounds[member, -1]
        logits = lines_at(all_logits[member], k, n_rows, float32)
        earlier = lines_at(all_earlier[member], k, n_rows, float32)
        out = lines_at(all_out[member], k, n_rows, float32)  # which holds the evidence until that has been used
        totals[member, -1] = _weigh(logits, offsets[member], temper[member], out)
        totals[member, -1] += _scan(out, bounds[member], steps[member], half, messages)
        n_words = (n_rows + WORD - 1) // WORD
        for word in range(n_words):
            _join(messages, steps[member], word, earlier, out, sums)
            for line in range(k * k + k + 1 if word == n_words - 1 or word % PIECE_WORDS == PIECE_WORDS - 1 else 0):
                totals[member, line] += total(load(sums, line, 0))
                store(sums, line, 0, filled(0))


def _paired_steps(chain: Chain, half: int) -> np.ndarray:
    """(members, half + 1, 2 half): the transitions beside their transpose, and below them the first messages."""
    count, k = chain.initial.shape
    steps = np.zeros((count, half + 1, 2 * half), float32)
    steps[:, :k, :k], steps[:, :k, half : half + k] = chain.transition, chain.transition.mT
    steps[:, half, :k], steps[:, half, half : half + k] = chain.initial, 1
    return steps


@unless_short(lambda request: request.logits.widths)
def smooth(request: Smooth) -> Smoothed:
    logits = request.logits
    chain = request.chain
    count, k = request.offsets.shape
    n_rows = request.logits.widths
    if k > _MOST_PHASES:
        return plainly(request)
    half = max(1 << (k - 1).bit_length(), 2)
    out = Ragged.empty(np, n_rows, k)
    totals = np.zeros((count, k * k + k + 2))
    rows = logits.addresses, addresses(request.earlier, count), out.addresses
    model = (
        as_float32(request.offsets),
        request.temper,
        np.ascontiguousarray(request.bounds),
        _paired_steps(chain, half),
    )

    def scratch() -> tuple[np.ndarray, np.ndarray]:
        # An odd number of cache lines, so that the lines' stores fall in different sets of the cache.
        return word_lines(k * k + 2 * k + 1), np.empty((2 * half, (n_rows.max() | 31) + 17), float32)

    by_member(_smooth, (rows + model, (0,) * half, totals), count, 3 * half * n_rows.sum(), scratch)
    pairs = totals[:, : k * k].reshape(count, k, k) * chain.transition
    return Smoothed(out, pairs, totals[:, -1], totals[:, k * k : -2], totals[:, -2])


@kernel
def _forward(
    given: tuple[Any, ...], transition: Array, initial: Array, out: Array, first: int, last: int, ahead: Array
) -> None:
    all_logits, n_rows, offsets, temper, bounds = given
    k = initial.shape[1]
    for member in range(first, last):
        logits = lines_at(all_logits[member], k, n_rows[member], float32)
        shares = lines_at(out[member], k, n_rows[member], np.float64)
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
                    shares[phase, row] = ahead[phase] / mass
                    ahead[phase] = 0
                for phase in range(k):
                    for later in range(k):
                        ahead[later] += shares[phase, row] * transition[member, phase, later]


def forward(request: Filter) -> Ragged:
    logits, offsets, temper, bounds, chain, _ = request.smooth
    out = Ragged.empty(np, logits.widths, logits.height, np.float64)
    given = logits.addresses, logits.widths, *map(np.ascontiguousarray, (offsets, temper, bounds))
    of_chain = np.ascontiguousarray(chain.transition), np.ascontiguousarray(chain.initial)
    work = 20 * logits.height * logits.widths.sum()
    by_member(_forward, (given, *of_chain, out.addresses), len(out), work, lambda: (np.empty(logits.height),))
    return out
