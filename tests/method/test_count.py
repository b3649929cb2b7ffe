"""The number of phases."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mphase_gpu as mp
from benchmarks import other_series
from mphase_gpu.datasets import make


def noise(seed, columns=2):
    rng, shape = np.random.default_rng(seed), (1500, columns)
    return [rng.standard_normal(shape), rng.standard_t(3, shape), rng.poisson(1, shape)][seed % 3]


def test_auto_finds_the_number_of_phases():
    planted = other_series.alternate(other_series.planted, 5, 15, (200, 400), 0)[0]
    for rows, count in [
        (noise(0), 1),
        (noise(1, 20), 1),
        (noise(2), 1),
        (make("case5")[0], 2),
        (make("three")[0], 3),
        (planted, 5),
    ]:
        model = mp.PhaseDecoder("auto").fit(rows)
        assert model.n_phases_ == count == max(model.phase_scores_, key=model.phase_scores_.get)
        assert model.predict_proba(rows).shape == (len(rows), count)


@pytest.mark.parametrize(("rows", "count"), [(make("case2")[0], 2), (noise(0), 1)])
def test_more_phases_than_the_data_holds(rows, count):
    with pytest.warns(ConvergenceWarning, match=f"only {count} of the 5"):
        model = mp.PhaseDecoder(5).fit(rows)
    assert model.n_phases_ == count == len(set(model.labels_)) and np.allclose(model.probabilities_.sum(axis=1), 1)
