"""Counts and sums over the balls' bits."""

from __future__ import annotations

import numpy as np
from numpy import int64, uint64

from ..numpy import balls as plain
from ..numpy.bits import pack
from ..numpy.labels import is_phase
from ..records import PRIOR_BALLS, WORD, Array, Assignment, words_for
from ..requests import BallEvidence, CountBlocks, Tally
from .compiler import helper, kernel
from .simd import popcount
from .threads import split
from .vectors import filled, larger, load, log, plus_where, same, store, word_at

_NO_LABELS, _NO_FACTORS = np.empty((0, WORD), np.int16), np.empty(0, np.float32)


@helper
def _add_levels(counts: Array, n_blocks: int, n_spans: int, sums: Array) -> None:
    """``counts`` holds ``n_spans`` stretches of blocks, interleaved, and no pair is taken across two of them."""
    for level in range(len(sums)):
        earlier, later, size = counts, counts[n_spans:], n_blocks * n_spans
        products = events = squares = ends = 0
        for block in range(size):
            events += earlier[block]
            squares += earlier[block] * earlier[block]
        for block in range(size - n_spans):
            products += earlier[block] * later[block]
        for span in range(n_spans):
            ends += counts[span] + counts[size - n_spans + span]
        sums[level, 0], sums[level, 1], sums[level, 2], sums[level, 3] = products, 2 * events - ends, events, squares
        n_blocks //= 2
        for block in range(n_blocks):
            for span in range(n_spans):
                first = uint64(2 * block * n_spans + span)
                counts[uint64(block * n_spans + span)] = earlier[first] + later[first]


@kernel
def _count_blocks(bits: Array, n_words: int, sampled: Array, counts: Array, sums: Array) -> None:
    for ball in range(len(bits)):
        for span in range(len(sampled)):
            word = bits[ball, sampled[span]]
            for block in range(8):
                counts[uint64(block * len(sampled) + span)] = popcount(word >> uint64(8 * block) & uint64(255))
        _add_levels(counts, int64(8), len(sampled), sums[ball, :3])
        for block in range(n_words):
            counts[block] = popcount(bits[ball, block])
        _add_levels(counts, n_words, int64(1), sums[ball, 3:])


def count_blocks(request: CountBlocks) -> np.ndarray:
    bits, n_words, sampled, levels = request
    sums = np.empty((len(bits), 3 + levels, 4), np.int64)
    _count_blocks(bits, n_words, sampled, np.empty(n_words + 8 * len(sampled), np.int32), sums)
    return sums


@kernel
def count_overlap(bits: Array, masks: Array, counts: Array) -> None:
    for ball in range(len(bits)):
        for phase in range(len(masks)):
            total = 0
            for word in range(bits.shape[1]):
                total += popcount(bits[ball, word] & masks[phase, word])
            counts[phase, ball] = total


@helper
def _set_before(mask: Array, before: Array, row: int) -> int:
    word, bit = row // WORD, uint64(row % WORD)
    return before[word] + (popcount(mask[word] << (uint64(WORD) - bit)) if bit else 0)


@kernel
def _count_dense(mask: Array, before: Array, ball: Array, start: Array, stop: Array, counts: Array) -> None:
    for index in range(len(ball)):
        counts[ball[index]] += _set_before(mask, before, stop[index]) - _set_before(mask, before, start[index])


def tally(request: Tally) -> Assignment:
    bits, labels, n_phases, found = request
    masks, (in_dense, in_ball) = pack(is_phase(labels, n_phases)), np.zeros((2, 1, n_phases, len(bits)), np.int64)
    count_overlap(bits, masks, in_ball[0])
    before = np.zeros((n_phases, masks.shape[1] + 1), np.int64)
    np.cumsum(np.bitwise_count(masks), axis=1, out=before[:, 1:])
    if found:
        for mask, totals, counts in zip(masks, before, in_dense[0], strict=True):
            _count_dense(mask, totals, found.ball, found.start, found.stop, counts)
    return Assignment(labels[None], before[None, :, -1], in_dense, in_ball)


@kernel
def _ball_evidence(
    bits: Array, table: Array, labels: Array, own: Array, words: Array, span: tuple[int, int], out: Array
) -> None:
    """The lines of ``table`` are each phase's ratios, and then a row's own part in each ball."""
    for word in range(*span):
        row = word_at(word, out.shape[1])[0]
        shift, count, own_part = uint64(word * WORD - row), filled(PRIOR_BALLS), filled(0)
        for ball in range(len(bits)):
            held = bits[ball, word]
            words[ball] = held = held << shift | bits[ball, word - 1] >> (uint64(WORD) - shift) if shift else held
            count, own_part = plus_where(count, held, 1), plus_where(own_part, held, table[len(out), ball])
        scale = 1 / count
        for phase in range(len(out)):
            ratios = filled(0)
            for ball in range(len(bits)):
                ratios = plus_where(ratios, words[ball], table[phase, ball])
            if len(labels):
                ratios -= same(load(labels, 0, row), phase) * own_part * own[phase]
            store(out, phase, row, log((larger(ratios, 0) + PRIOR_BALLS) * scale))


def ball_evidence(request: BallEvidence) -> np.ndarray:
    bits, n_rows, ratios, labels, own_by_ball, own_by_phase = request
    if n_rows < WORD:
        return plain.ball_evidence(request)
    table, out = np.zeros((ratios.shape[1] + 1, len(bits)), np.float32), np.empty((ratios.shape[1], n_rows), np.float32)
    table[:-1], own = ratios.T, (_NO_LABELS, _NO_FACTORS)
    if labels is not None and own_by_phase is not None:
        table[-1], own = own_by_ball, (labels[None], own_by_phase.astype(np.float32))

    def task(first: int, last: int) -> None:
        _ball_evidence(bits, table, *own, np.empty(len(bits), np.uint64), (first, last), out)

    split(task, words_for(n_rows), bits.size * (len(out) + 2) * 3)
    return out
