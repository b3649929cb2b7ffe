"""Driving cuML, which moves the centres and finds their neighbours, and kernels/balls.cu."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..records import (
    PRIOR_BALLS,
    WORD,
    Array,
    words_for,
)
from ..requests import (
    BallEvidence,
    CountBlocks,
    GrowBalls,
    Membership,
)
from .batch import Batch, Device
from .memory import in_groups, parts_of

_BALLS_PER_THREAD = 8  # as in kernels/balls.cu


def _moved_centers(device: Device, requests: Sequence[GrowBalls]) -> list[Array]:
    from cuml.cluster import KMeans

    samples = [request.sample.T for request in requests if request.steps and request.sample is not None]
    placed = device.upload([request.seeds for request in requests] + samples, np.float32)
    centers, rows = placed[: len(requests)], iter(placed[len(requests) :])
    device.xp.cuda.get_current_stream().synchronize()  # cuML works on a stream of its own
    for at, request in enumerate(requests):
        if request.steps:
            # tol is absolute, so it is set too low to end the steps early.
            means = KMeans(
                n_clusters=len(centers[at]),
                init=centers[at],
                n_init=1,
                max_iter=request.steps,
                tol=1e-12,
                output_type="cupy",
            )
            centers[at] = device.xp.ascontiguousarray(means.fit(next(rows)).cluster_centers_)
    return centers


def _by_row(device: Device, requests: Sequence[GrowBalls]) -> list[Array]:
    batch, answers = Batch(device.xp), [device.xp.empty(request.points.shape[::-1], np.float32) for request in requests]
    launch = batch.launch(device.rows, "transpose")
    for request, rows in zip(requests, answers, strict=True):
        launch.add(threads=rows.size, lines=request.points, n_lines=rows.shape[1], n_rows=len(rows), rows=rows)
    batch.run()
    return answers


def grow_balls(device: Device, requests: Sequence[GrowBalls]) -> list[tuple[np.ndarray, np.ndarray, Array]]:
    from cuml.neighbors import NearestNeighbors

    xp, rows, centers = device.xp, _by_row(device, requests), _moved_centers(device, requests)
    # cuML ranks by expanded distances, which may swap rows near the edge. So it is asked for a few
    # more, and the radius is chosen among them in the arithmetic that decides membership.
    asked = [
        min(len(own), request.size + 32 + request.size // 100) for request, own in zip(requests, rows, strict=True)
    ]
    indexes = [
        NearestNeighbors(n_neighbors=count, algorithm="brute", output_type="cupy").fit(own)
        for count, own in zip(asked, rows, strict=True)
    ]
    counts = [len(own) for own in centers]

    def measure(first: int, last: int) -> list[tuple[int, np.ndarray]]:
        batch, found = Batch(xp), []
        launch = batch.launch(device.balls, "select_radius")
        for at, start, stop in parts_of(counts, first, last):
            some, (n_rows, n_dims) = centers[at][start:stop], rows[at].shape
            neighbours = xp.ascontiguousarray(indexes[at].kneighbors(some, return_distance=False))
            found.append((at, batch.result((len(some), n_dims + 1), np.float32)))
            launch.add(
                blocks=len(some),
                points=requests[at].points,
                n_dims=n_dims,
                n_rows=n_rows,
                centers=some,
                neighbours=neighbours,
                n_neighbours=asked[at],
                size=requests[at].size,
                distances=xp.empty(neighbours.shape, np.float32),
                found=found[-1][1],
            )
        batch.run()
        return [(at, result.value) for at, result in found]

    costs, parts = (
        np.repeat([8 * len(own) + 44 * count for own, count in zip(rows, asked, strict=True)], counts),
        defaultdict(list),
    )
    for group in in_groups(xp, "the neighbour search", costs, measure):
        for at, part in group:
            parts[at].append(part)
    tables = [np.concatenate(parts[at]) for at in range(len(requests))]
    balls = [
        Membership(request.points, table[:, :-1].copy(), table[:, -1].copy())
        for request, table in zip(requests, tables, strict=True)
    ]
    return [(own.centers, own.radii, bits) for own, bits in zip(balls, membership(device, balls), strict=True)]


def membership(device: Device, requests: Sequence[Membership]) -> list[Array]:
    batch, answers = Batch(device.xp), []
    launch = batch.launch(device.balls, "membership")
    for request in requests:
        (n_dims, n_rows), n_balls = request.points.shape, len(request.radii)
        answers.append(bits := device.xp.empty((n_balls, words_for(n_rows)), np.uint64))
        launch.add(
            threads=WORD * bits.shape[1] * -(-n_balls // _BALLS_PER_THREAD),
            **request._asdict(),
            n_dims=n_dims,
            n_rows=n_rows,
            n_balls=n_balls,
            n_words=2 * bits.shape[1],
            bits=bits.view(np.uint32),
        )
    batch.run()
    return answers


def count_blocks(device: Device, requests: Sequence[CountBlocks]) -> list[np.ndarray]:
    batch, found = Batch(device.xp), []
    launch = batch.launch(device.balls, "count_blocks")
    for bits, n_words, sampled, levels in requests:
        found.append(batch.result((len(bits), 3 + levels, 4), np.int64))
        launch.add(
            blocks=len(bits),
            bits=bits,
            stride=bits.shape[1],
            n_words=n_words,
            sampled=sampled,
            n_sampled=len(sampled),
            n_levels=3 + levels,
            sums=found[-1],
        )
    batch.run()
    return [each.value for each in found]


def ball_evidence(device: Device, requests: Sequence[BallEvidence]) -> list[Array]:
    batch, answers = Batch(device.xp), []
    launch = batch.launch(device.balls, "ball_evidence")
    for request in requests:
        n_balls, n_phases = request.ratios.shape
        answers.append(lines := device.xp.empty((n_phases, request.n_rows), np.float32))
        sizes = {"n_balls": n_balls, "n_words": request.bits.shape[1], "n_phases": n_phases}
        launch.add(threads=lines.size, **request._asdict(), **sizes, prior=PRIOR_BALLS, lines=lines)
    batch.run()
    return answers
