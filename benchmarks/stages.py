"""The stages of a default fit as separate calls, each with the bytes that it must at least move."""

import numpy as np

from mphase_gpu.estimator.decoder import PhaseDecoder, settings_of
from mphase_gpu.method.paper import clustering
from mphase_gpu.method.paper.balls import choose_centers, grow_balls
from mphase_gpu.method.paper.hfs import automatic_min_run
from mphase_gpu.method.pipeline import Fitting, prepare
from mphase_gpu.method.refinement.run import refine

NAMES = (
    "scaling",
    "centres",
    "balls",
    "min_run",
    "HFS",
    "clustering",
    "features",
    "refinement",
    "labels",
)


def stages(backend, X):
    rows, bounds, rng = backend.xp.asarray(X), np.array([0, len(X)]), np.random.default_rng(0)
    fitting = Fitting(backend, rows, bounds, settings_of(PhaseDecoder()))
    points, events, centers = (
        fitting._series.points,
        fitting.events,
        backend.xp.asarray(fitting._balls.centers),
    )
    (found,), problem = backend.segment([events]), fitting._problem()

    def cluster():
        return fitting._cluster(found, 2, clustering.ROUGH).labels

    start = cluster()
    run, bits, features = refine(problem, start, 2), events.bits.nbytes, problem.design.features.nbytes
    calls = [
        (lambda: prepare(backend, rows, bounds, 0, True), 2 * X.nbytes + points.nbytes),
        (lambda: choose_centers(backend, points, 100, rng), 0),
        (lambda: grow_balls(backend, points, centers, 0.1), points.nbytes + bits),
        (lambda: automatic_min_run(backend, events.bits, len(X)), bits),
        (lambda: backend.segment([events]), bits),
        (cluster, clustering.ROUGH.steps * bits),
        (fitting._problem, points.nbytes + features),
        (lambda: refine(problem, start, 2), 2 * run.steps * features),
        (lambda: fitting._settle(problem, run), features + bits),
    ]
    return dict(zip(NAMES, calls, strict=True))
