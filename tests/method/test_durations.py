"""``min_duration``."""

from itertools import groupby, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mphase_gpu as mp
from mphase_gpu.backends.requests import Lasting
from mphase_gpu.method.labelling import held
from tests.backends.members import REFERENCE, served


def shortest_inner(labels):
    return min([len(list(run)) for _, run in groupby(labels)][1:-1], default=np.inf)


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_the_labels_are_the_best_that_last(backend, seed, least):
    probabilities = np.random.default_rng(seed).dirichlet([1, 1], 9).T.astype(np.float32)
    ((found,),) = served(backend, Lasting(probabilities, np.array([0, 9]), least))
    allowed = [labels for labels in product((0, 1), repeat=9) if shortest_inner(labels) >= least]
    assert tuple(found) == max(allowed, key=lambda labels: probabilities[labels, range(9)].sum())


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([2, 7, 50, 2000]))
def test_lasting_labels_of_a_group_are_the_references(backend, seed, n_phases, least):
    rng, requests = np.random.default_rng(seed), []
    for n_rows in (700, 256, 3):
        shares = rng.dirichlet(np.ones(n_phases), n_rows).repeat(rng.integers(1, 30, n_rows), axis=0)[:n_rows]
        bounds = np.array([0, rng.integers(1, n_rows), n_rows])
        requests.append(Lasting(shares.T.round(1).astype(np.float32), bounds, least, rng.random(n_rows) < 0.1))
    np.testing.assert_equal(served(backend, *requests), served(REFERENCE, *requests))


def test_an_online_label_is_held_and_never_crosses_a_sequence():
    labels = np.eye(2)[[0, 1, 0, 0, 0, 1, 1, 0, 1, 0]]
    assert held(labels, np.array([0, 10]), 3, 1).tolist() == [0, 1, 1, 1, 0, 0, 0, 0, 1, 1]
    assert held(labels, np.array([0, 2, 10]), 3, 1).tolist() == [0, 1, 0, 0, 0, 1, 1, 1, 1, 0]


@pytest.mark.parametrize("refine", [True, False])
def test_no_inner_segment_is_shorter(backend, refine):
    X, truth = (part[:1500] for part in mp.datasets.make("short"))
    model = mp.PhaseDecoder(n_balls=12, refine=refine, min_duration=70, backend=backend.name).fit(X)
    assert 70 <= shortest_inner(model.labels_) < 200 and mp.datasets.accuracy(truth, model.labels_) > 0.65
    if refine:
        assert np.array_equal(model.predict(X), model.labels_) and 70 <= shortest_inner(model.predict_online(X)) < 200
