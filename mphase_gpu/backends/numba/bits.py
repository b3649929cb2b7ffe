"""Counts and sums over the balls' bits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import int64, uint64

from ..groups import Ragged
from ..records import PRIOR_BALLS, WORD, Array, Assignment
from ..requests import SCALES, BallEvidence, Contingency, CountBlocks
from .compiler import helper, kernel
from .members import addresses, by_member, by_piece, line_at, lines_at, single, unless_short
from .simd import popcount
from .vectors import filled, larger, load, log, plus_where, same, store, word_at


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
def _count_blocks(given: tuple[Any, ...], sums: Array, first: int, last: int) -> None:
    all_bits, strides, n_words, sampled, n_sampled, levels = given
    for member in range(first, last):
        bits, spans = lines_at(all_bits[member], sums.shape[1], strides[member], np.uint64), n_sampled[member]
        counts = np.empty(n_words[member] + 8 * spans, np.int32)
        for ball in range(len(bits)):
            for span in range(spans):
                word = bits[ball, sampled[member, span]]
                for block in range(8):
                    counts[uint64(block * spans + span)] = popcount(word >> uint64(8 * block) & uint64(255))
            _add_levels(counts, int64(8), spans, sums[member, ball, :3])
            for block in range(n_words[member]):
                counts[block] = popcount(bits[ball, block])
            _add_levels(counts, n_words[member], int64(1), sums[member, ball, 3 : 3 + levels[member]])


def count_blocks(request: CountBlocks) -> np.ndarray:
    bits, sums = request.bits, np.zeros((len(request.bits), request.bits.height, SCALES, 4), np.int64)
    by_member(_count_blocks, ((bits.addresses, bits.widths, *request[1:]), sums), len(bits), 20 * sums.size)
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
def _contingency(
    given: tuple[Any, ...], stretches: tuple[Any, ...], tables: tuple[Any, ...], first: int, last: int
) -> None:
    (bits, all_labels, n_rows), (balls, starts, stops, n_stretches), (sizes, in_dense, in_ball) = (
        given,
        stretches,
        tables,
    )
    for member in range(first, last):
        labels, n_words = line_at(all_labels[member], n_rows[member], np.int16), (n_rows[member] + WORD - 1) // WORD
        masks, before = np.zeros((sizes.shape[1], n_words), np.uint64), np.zeros(n_words + 1, np.int64)
        count = n_stretches[member]
        ball, start, stop = (
            line_at(balls[member], count, np.int32),
            line_at(starts[member], count, np.int32),
            line_at(stops[member], count, np.int32),
        )
        for phase in range(len(masks)):
            for word in range(n_words):
                mask, some = uint64(0), labels[word * WORD : (word + 1) * WORD]
                for lane in range(len(some)):
                    mask |= uint64(some[lane] == phase) << uint64(lane)
                masks[phase, word], before[word + 1] = mask, before[word] + popcount(mask)
            sizes[member, phase], own = before[n_words], masks[phase]
            for at in range(count):
                in_dense[member, phase, ball[at]] += _set_before(own, before, stop[at]) - _set_before(
                    own, before, start[at]
                )
        count_overlap(lines_at(bits[member], in_ball.shape[2], n_words, np.uint64), masks, in_ball[member])


def contingency(request: Contingency) -> Assignment:
    bits, labels, n_phases, found = request
    in_dense, in_ball = np.zeros((2, len(bits), n_phases, bits.height), np.int64)
    tables, none = (np.empty((len(bits), n_phases), np.int64), in_dense, in_ball), np.zeros(len(bits), np.int64)
    stretches = (
        (found.ball.addresses, found.start.addresses, found.stop.addresses, found.ball.widths) if found else (none,) * 4
    )
    given = bits.addresses, labels.addresses, labels.widths
    by_member(_contingency, (given, stretches, tables), len(bits), n_phases * labels.widths.sum())
    return Assignment(labels, *tables)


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


@kernel
def _all_ball_evidence(given: tuple[Any, ...], out: Array, pieces: Array, _: Array) -> None:
    bits, n_rows, tables, labels, own = given
    n_phases, words = tables.shape[1] - 1, np.empty(tables.shape[2], np.uint64)
    for member, first, last in pieces:
        n = n_rows[member]
        own_bits, lines = (
            lines_at(bits[member], len(words), (n + WORD - 1) // WORD, np.uint64),
            lines_at(out[member], n_phases, n),
        )
        _ball_evidence(
            own_bits, tables[member], lines_at(labels[member], 1, n, np.int16), own[member], words, (first, last), lines
        )


@unless_short(lambda request: request.n_rows)
def ball_evidence(request: BallEvidence) -> Ragged:
    bits, n_rows, ratios, labels, own_by_ball, own_by_phase = request
    count, n_balls, n_phases = ratios.shape
    tables, out = np.zeros((count, n_phases + 1, n_balls), np.float32), Ragged.empty(np, n_rows, n_phases)
    tables[:, :-1], tables[:, -1] = ratios.transpose(0, 2, 1), 0 if labels is None else own_by_ball
    own = single(np.zeros((count, n_phases)) if labels is None else own_by_phase)
    given = bits.addresses, n_rows, tables, addresses(labels, count), own
    by_piece(_all_ball_evidence, (given, out.addresses), n_rows, n_balls * (n_phases + 2) / 20)
    return out
