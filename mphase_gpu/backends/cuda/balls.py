"""Driving kernels/balls.cu, and the sums over the balls of counting.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged, take
from ..records import PRIOR_BALLS, WORD, Grown, Judged, words_for
from ..requests import (
    SCALES,
    ArgMax,
    BallEvidence,
    Contingency,
    CountBlocks,
    GrowBalls,
    JudgeBalls,
    Membership,
    PoolBlocks,
)
from .batch import Batch, Device, Result
from .clustering import launch_counts
from .labels import launch_arg_max
from .neighbours import move_centers, radii_by_cuml, select_radii

_BALLS_PER_THREAD = 8  # as in kernels/balls.cu


def _by_our_kernels(device: Device, request: GrowBalls) -> np.ndarray:
    """The centres and radii of a whole group, laid out as ``select_radii`` gives them."""
    count, n_balls, n_dims = request.seeds.shape
    n_sampled = request.sample.widths
    batch = Batch(device, count)
    centers = batch.empty(n_dims, n_balls)
    nearest = batch.empty(n_sampled, dtype=np.int32)
    job = {"sample": request.sample, "n_dims": n_dims, "n_rows": n_sampled, "seeds": request.seeds, "n_balls": n_balls}
    batch.launch(device.balls, "lloyd", blocks=1, **job, steps=request.steps, nearest=nearest, centers=centers)
    return select_radii(device, batch, request.points, centers, request.size, None)


def _by_cuml(device: Device, request: GrowBalls) -> np.ndarray:
    """The centres and radii by cuML, which takes one series a call."""
    alone = [take(request, member) for member in np.arange(len(request.seeds))[:, None]]
    moving = [move_centers(device, of_series) for of_series in alone]
    return np.concatenate(
        [radii_by_cuml(device, one_series, centers) for one_series, centers in zip(alone, moving, strict=True)]
    )


def grow_balls(device: Device, request: GrowBalls) -> Grown:
    grown = (_by_cuml if request.is_single_fit else _by_our_kernels)(device, request)
    balls = Membership(request.points, grown[..., :-1].copy(), grown[..., -1].copy())
    return Grown(balls.centers, balls.radii, membership(device, balls))


def membership(device: Device, request: Membership) -> Ragged:
    batch = Batch(device, len(request.points))
    points = request.points
    n_balls = request.radii.shape[1]
    bits = batch.empty(words_for(points.widths), n_balls, np.uint64)
    halves = Ragged(bits.arenas, bits.addresses, 2 * bits.widths, n_balls, np.uint32)
    sizes = {"n_dims": points.height, "n_rows": points.widths, "n_balls": n_balls, "n_words": halves.widths}
    batch.launch(
        device.balls,
        "membership",
        threads=WORD * bits.widths * -(-n_balls // _BALLS_PER_THREAD),
        **request._asdict(),
        **sizes,
        bits=halves,
    )
    batch.run()
    return bits


def _launch_count_blocks(device: Device, batch: Batch, request: CountBlocks, sums: Ragged | Result) -> None:
    bits = request.bits
    job = request._asdict()
    sizes = {"stride": bits.widths, "n_levels": 3 + job.pop("levels"), "most_levels": SCALES}
    batch.launch(device.balls, "count_blocks", blocks=bits.height, **job, **sizes, sums=sums)


def count_blocks(device: Device, request: CountBlocks) -> np.ndarray:
    batch = Batch(device, len(request.bits))
    sums = batch.result(request.bits.height, SCALES, 4, dtype=np.int64)
    _launch_count_blocks(device, batch, request, sums)
    batch.run()
    return sums.value


def pool_blocks(device: Device, request: PoolBlocks) -> np.ndarray:
    batch = Batch(device, len(request.counted.bits))
    n_balls = request.counted.bits.height
    sums = batch.empty(4 * SCALES, n_balls, np.int64)
    pooled = batch.result(SCALES, 5)
    _launch_count_blocks(device, batch, request.counted, sums)
    job = {"sums": sums, "n_balls": n_balls, "n_scales": SCALES, "pooled": pooled}
    batch.launch(device.counting, "pool_blocks", threads=5 * SCALES, **job)
    batch.run()
    return pooled.value


def _evidence(device: Device, batch: Batch, request: BallEvidence, n_phases: int) -> Ragged:
    """The request's small arrays may be on the device. Runs the batch."""
    lines = batch.empty(request.n_rows, n_phases)
    threads = n_phases * request.n_rows
    job = request._asdict() | {"n_balls": request.bits.height, "n_words": request.bits.widths, "n_phases": n_phases}
    batch.launch(device.balls, "ball_evidence", threads=threads, **job, prior=PRIOR_BALLS, lines=lines)
    batch.run()
    return lines


def ball_evidence(device: Device, request: BallEvidence) -> Ragged:
    return _evidence(device, Batch(device, len(request.bits)), request, request.ratios.shape[2])


def judge_balls(device: Device, request: JudgeBalls) -> Judged:
    bits, probabilities = request
    batch = Batch(device, len(bits))
    n_balls = bits.height
    n_phases = probabilities.height
    n_rows = probabilities.widths
    labels = launch_arg_max(device, batch, ArgMax(probabilities))
    counts = launch_counts(device, batch, Contingency(bits, labels, n_phases))
    rates: dict[str, Any] = {
        "ratios": batch.empty(n_phases, n_balls),
        "own_by_ball": batch.empty(n_balls),
        "own_by_phase": batch.empty(n_phases),
    }
    job = {"counts": counts, "n_phases": n_phases, "n_balls": n_balls, "n_rows": n_rows}
    batch.launch(device.counting, "rate_balls", threads=n_balls, **job, **rates)
    evidence = _evidence(device, batch, BallEvidence(bits, n_rows, labels=labels, **rates), n_phases)
    return Judged(evidence, rates["ratios"])
