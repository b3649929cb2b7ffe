"""Each hot operation on two backends, from the same inputs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .protocol import Backend
from .records import Array, Chain, Events


@dataclass(frozen=True)
class Stage:
    name: str
    agrees: bool
    seconds: tuple[float, float]  # of the last repeat, downloads included


def _same(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


def _close(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
    return all(np.allclose(a, b, atol=1e-5) for a, b in zip(ours, theirs, strict=True))


def compare_stages(tested: Backend, trusted: Backend, n_rows: int, n_balls: int, repeats: int = 1) -> Iterator[Stage]:
    rng = np.random.default_rng(0)
    labels = (np.arange(n_rows) // 75 % 2).astype(np.int16)
    points = (rng.standard_normal((3, n_rows)) * (0.5 + labels)).astype(np.float32)
    sample, centers = points[:, : 20 * n_balls].copy(), points[:, :n_balls].T.copy()
    bits = trusted.grow_balls(points, centers, n_rows // 10)[1]
    table = rng.random((n_balls, 3), np.float32)
    evidence, restart = 0.1 + rng.random((2, n_rows), np.float32), np.arange(n_rows) % 200 == 0
    chain = Chain(np.array([[0.99, 0.01], [0.02, 0.98]]), np.array([0.6, 0.4]))

    def as_tight(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
        """cuML's k-means is not bit-reproducible, so centres are judged by their fit."""
        spreads = [((sample.T[:, None] - found[0]) ** 2).sum(axis=2).min(axis=1).mean() for found in (ours, theirs)]
        return bool(spreads[0] < 1.25 * spreads[1])

    def search(backend: Backend, bits: Array) -> list[Array]:
        return list(vars(backend.segment([Events(bits, np.array([0, n_rows // 3, n_rows]), 2.0, 3)])[0]).values())

    stages: list[tuple[str, Callable[..., Any], tuple[np.ndarray, ...], Callable[..., bool]]] = [
        ("centres", lambda on, *given: [on.move_centers(*given, 5)], (sample, centers), as_tight),
        ("balls", lambda on, *given: on.grow_balls(*given, n_rows // 10), (points, centers), _same),
        ("HFS", search, (bits,), _same),
        ("phase counts", lambda on, *given: [on.count_in_balls(*given, 2)], (bits, labels[None]), _same),
        ("ball evidence", lambda on, *given: [on.sum_over_balls(*given, n_rows)], (bits, table), _close),
        (
            "forward-backward",
            lambda on, *given: [on.smooth(*given, chain).probabilities],
            (evidence, restart),
            _close,
        ),
    ]
    for name, operation, inputs, judge in stages:
        outputs, seconds = [], []
        for backend in (tested, trusted):
            placed = [backend.xp.asarray(array) for array in inputs]
            for _ in range(repeats):
                began = time.perf_counter()
                output = [backend.to_host(array) for array in operation(backend, *placed)]
            seconds.append(time.perf_counter() - began)
            outputs.append(output)
        yield Stage(name, judge(*outputs), (seconds[0], seconds[1]))
