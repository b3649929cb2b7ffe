"""Counts and sums over the balls' bits. The references are ``numpy/balls.py`` and ``labels.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, int64, uint64

from ...groups import Ragged
from ...records import PRIOR_BALLS, WORD, Array, Assignment, Segmentation
from ...requests import SCALES, BallEvidence, Contingency, CountBlocks
from ..tools.bits import equal_to, popcount
from ..tools.compiler import helper, inlined, kernel
from ..tools.members import addresses, as_float32, by_member, by_piece, unless_short
from ..tools.vectors import (
    filled,
    larger,
    load,
    log,
    plus_where,
    same,
    store,
    word_at,
)
from ..tools.views import line_at, lines_at


@inlined
def _add_levels(counts: Array, n_blocks: int, n_spans: int, sums: Array) -> None:
    """``counts`` holds ``n_spans`` stretches of blocks, interleaved, and no pair is taken across two of them."""
    for level in range(len(sums)):
        earlier = counts
        later = counts[n_spans:]
        size = n_blocks * n_spans
        products = events = squares = ends = 0
        for block in range(size):
            events += earlier[block]
            squares += earlier[block] * earlier[block]
        for block in range(size - n_spans):
            products += earlier[block] * later[block]
        for span in range(n_spans):
            ends += counts[span] + counts[size - n_spans + span]
        sums[level, 0] = products
        sums[level, 1] = 2 * events - ends
        sums[level, 2] = events
        sums[level, 3] = squares
        n_blocks //= 2
        for block in range(n_blocks):
            for span in range(n_spans):
                first = uint64(2 * block * n_spans + span)
                counts[uint64(block * n_spans + span)] = earlier[first] + later[first]


@kernel
def _count_blocks(given: tuple[Any, ...], sums: Array, first: int, last: int, counts: Array) -> None:
    all_bits, strides, n_words, sampled, n_sampled, levels = given
    for member in range(first, last):
        bits = lines_at(all_bits[member], sums.shape[1], strides[member], uint64)
        spans = n_sampled[member]
        for ball in range(len(bits)):
            for is_whole in range(2):  # first the blocks within a word, and then those of whole words
                for span in range(0 if is_whole else spans):
                    word = bits[ball, sampled[member, span]]
                    for block in range(8):
                        counts[uint64(block * spans + span)] = popcount(word >> uint64(8 * block) & uint64(255))
                for block in range(n_words[member] if is_whole else 0):
                    counts[block] = popcount(bits[ball, block])
                ball_sums = sums[member, ball, 3 * is_whole : 3 + is_whole * levels[member]]
                _add_levels(counts, n_words[member] if is_whole else 8, 1 if is_whole else spans, ball_sums)


def count_blocks(request: CountBlocks) -> np.ndarray:
    bits = request.bits
    sums = np.zeros((len(request.bits), request.bits.height, SCALES, 4), int64)
    given = (bits.addresses, bits.widths, *request[1:])
    room = (request.n_words + 8 * request.n_sampled).max()
    by_member(_count_blocks, (given, sums), len(bits), 20 * sums.size, lambda: (np.empty(room, np.int32),))
    return sums


def addresses_of(segmentation: Segmentation | None, count: int) -> tuple[np.ndarray, ...]:
    """The addresses by which ``stretches_of`` finds each member's dense stretches."""
    if segmentation is None:
        return (np.zeros(count, int64),) * 4
    return (
        segmentation.ball.addresses,
        segmentation.start.addresses,
        segmentation.stop.addresses,
        segmentation.ball.widths,
    )


@inlined
def stretches_of(stretches: tuple[Any, ...], member: int) -> tuple[Array, Array, Array]:
    """The ball, the start and the stop of each."""
    count = stretches[3][member]
    ball = line_at(stretches[0][member], count, np.int32)
    return ball, line_at(stretches[1][member], count, np.int32), line_at(stretches[2][member], count, np.int32)


@helper
def _set_before(mask: Array, before: Array, row: int) -> int:
    word = row // WORD
    bit = uint64(row % WORD)
    return before[word] + (popcount(mask[word] << (uint64(WORD) - bit)) if bit else 0)


@kernel
def _contingency(
    given: tuple[Any, ...],
    stretches: tuple[Any, ...],
    tables: tuple[Any, ...],
    first: int,
    last: int,
    mask: Array,
    before: Array,
) -> None:
    """``mask`` has a bit for each row of a phase, and ``before`` counts those before each word."""
    all_bits, all_labels, n_rows = given
    sizes, in_dense, in_ball = tables
    for member in range(first, last):
        n_words = (n_rows[member] + WORD - 1) // WORD
        labels = line_at(all_labels[member], n_rows[member], np.int16)
        bits = lines_at(all_bits[member], in_ball.shape[2], n_words, uint64)
        ball, start, stop = stretches_of(stretches, member)
        for phase in range(sizes.shape[1]):
            for word in range(n_words):
                mask[word] = equal_to(labels, word * WORD, phase) if (word + 1) * WORD <= len(labels) else uint64(0)
            for row in range(len(labels) // WORD * WORD, len(labels)):
                mask[n_words - 1] |= uint64(labels[row] == phase) << uint64(row % WORD)
            for word in range(n_words):
                before[word + 1] = before[word] + popcount(mask[word])
            sizes[member, phase] = before[n_words]
            for at in range(len(ball)):
                within = _set_before(mask, before, stop[at]) - _set_before(mask, before, start[at])
                in_dense[member, phase, ball[at]] += within
            for line in range(len(bits)):
                count = 0
                for word in range(n_words):
                    count += popcount(bits[line, word] & mask[word])
                in_ball[member, phase, line] = count


def contingency(request: Contingency) -> Assignment:
    bits, labels, n_phases, segmentation = request
    tables = np.empty((len(bits), n_phases), int64), *np.zeros((2, len(bits), n_phases, bits.height), int64)
    given = (bits.addresses, labels.addresses, labels.widths), addresses_of(segmentation, len(bits)), tables
    room = bits.widths.max() + 1
    work = n_phases * labels.widths.sum()
    by_member(_contingency, given, len(bits), work, lambda: (np.empty(room, uint64), np.zeros(room, int64)))
    return Assignment(labels, *tables)


@kernel
def _ball_evidence(given: tuple[Any, ...], all_out: Array, pieces: Array, _: Array, __: Array, words: Array) -> None:
    """The lines of a member's table are each phase's ratios, and then a row's own part in each ball."""
    all_bits, lengths, tables, all_labels, own_weights = given
    n_phases = tables.shape[1] - 1
    n_balls = tables.shape[2]
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        n_rows, table = lengths[member], tables[member]
        bits = lines_at(all_bits[member], n_balls, (n_rows + WORD - 1) // WORD, uint64)
        labels = lines_at(all_labels[member], 1, n_rows, np.int16)
        out = lines_at(all_out[member], n_phases, n_rows, float32)
        for word in range(first, last):
            row = word_at(word, n_rows)[0]
            shift = uint64(word * WORD - row)
            count = filled(PRIOR_BALLS)
            own_part = filled(0)
            for ball in range(n_balls):
                held = bits[ball, word]
                words[ball] = held = held << shift | bits[ball, word - 1] >> (uint64(WORD) - shift) if shift else held
                count = plus_where(count, held, 1)
                own_part = plus_where(own_part, held, table[n_phases, ball])
            scale = 1 / count
            for phase in range(n_phases):
                ratios = filled(0)
                for ball in range(n_balls):
                    ratios = plus_where(ratios, words[ball], table[phase, ball])
                if len(labels):
                    ratios -= same(load(labels, 0, row), phase) * own_part * own_weights[member, phase]
                store(out, phase, row, log((larger(ratios, 0) + PRIOR_BALLS) * scale))


@unless_short(lambda request: request.n_rows)
def ball_evidence(request: BallEvidence) -> Ragged:
    bits, n_rows, ratios, labels, own_by_ball, own_by_phase = request
    count, n_balls, n_phases = ratios.shape
    tables = np.zeros((count, n_phases + 1, n_balls), np.float32)
    out = Ragged.empty(np, n_rows, n_phases)
    tables[:, :-1] = ratios.transpose(0, 2, 1)
    tables[:, -1] = 0 if labels is None else own_by_ball
    own_weights = as_float32(np.zeros((count, n_phases)) if labels is None else own_by_phase)
    given = bits.addresses, n_rows, tables, addresses(labels, count), own_weights
    work = n_balls * (n_phases + 2) / 20
    by_piece(_ball_evidence, (given, out.addresses), n_rows, work, scratch=lambda: (np.empty(n_balls, uint64),))
    return out
