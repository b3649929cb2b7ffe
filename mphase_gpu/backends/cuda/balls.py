"""Driving kernels/balls.cu."""

from __future__ import annotations

import numpy as np

from ..groups import Ragged, take
from ..records import PRIOR_BALLS, WORD, Grown, words_for
from ..requests import SCALES, BallEvidence, CountBlocks, GrowBalls, Membership
from .batch import Batch, Device
from .memory import in_groups
from .neighbours import move_centers, radii_by_cuml, select_radii

_BALLS_PER_THREAD = 8  # as in kernels/balls.cu
LONG = 16_384  # rows. cuML takes one series a call, which in a group only a longer series pays for.


def _together(device: Device, request: GrowBalls) -> np.ndarray:
    (count, n_balls, n_dims), n_sampled = request.seeds.shape, request.sample.shape[2]
    batch = Batch(device, count)
    centers, nearest = (
        batch.empty(np.full(count, n_dims), n_balls),
        batch.empty(np.full(count, n_sampled), dtype=np.int32),
    )
    job = {"sample": request.sample, "n_dims": n_dims, "n_rows": n_sampled, "seeds": request.seeds, "n_balls": n_balls}
    batch.launch(device.balls, "lloyd", blocks=1, **job, steps=request.steps, nearest=nearest, centers=centers)
    return select_radii(device, batch, request.points, centers, request.size, None)


def grow_balls(device: Device, request: GrowBalls) -> Grown:
    (count, n_balls, n_dims), n_rows = request.seeds.shape, request.points.widths
    found, is_alone = np.empty((count, n_balls, n_dims + 1), np.float32), (n_rows > LONG) | request.is_single_fit
    alone = [(member, take(request, member)) for member in np.flatnonzero(is_alone)[:, None]]
    moving = [move_centers(device, own) for _, own in alone]
    if len(short := np.flatnonzero(~is_alone)):
        parts = in_groups(
            device.xp,
            "growing the balls",
            4 * n_balls * n_rows[short],
            lambda first, last: _together(device, take(request, short[first:last])),
        )
        found[short] = np.concatenate(parts)
    for (member, own), centers in zip(alone, moving, strict=True):
        found[member] = radii_by_cuml(device, own, centers)
    balls = Membership(request.points, found[..., :-1].copy(), found[..., -1].copy())
    return Grown(balls.centers, balls.radii, membership(device, balls))


def membership(device: Device, request: Membership) -> Ragged:
    batch, points, n_balls = Batch(device, len(request.points)), request.points, request.radii.shape[1]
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


def count_blocks(device: Device, request: CountBlocks) -> np.ndarray:
    batch, bits, job = Batch(device, len(request.bits)), request.bits, request._asdict()
    sums = batch.result(bits.height, SCALES, 4, dtype=np.int64)
    sizes = {"stride": bits.widths, "n_levels": 3 + job.pop("levels"), "most_levels": SCALES}
    batch.launch(device.balls, "count_blocks", blocks=bits.height, **job, **sizes, sums=sums)
    batch.run()
    return sums.value


def ball_evidence(device: Device, request: BallEvidence) -> Ragged:
    batch, (_, n_balls, n_phases) = Batch(device, len(request.bits)), request.ratios.shape
    lines, sizes = (
        batch.empty(request.n_rows, n_phases),
        {"n_balls": n_balls, "n_words": request.bits.widths, "n_phases": n_phases},
    )
    batch.launch(
        device.balls,
        "ball_evidence",
        threads=n_phases * request.n_rows,
        **request._asdict(),
        **sizes,
        prior=PRIOR_BALLS,
        lines=lines,
    )
    batch.run()
    return lines
