"""The test of "there are no phases"."""

import numpy as np
import pytest
from scipy.signal import lfilter

import mphase_gpu as mp
from mphase_gpu.datasets import make


def noise(seed, columns=2):
    rng, shape = np.random.default_rng(seed), (1500, columns)
    return [rng.standard_normal(shape), rng.standard_t(3, shape), rng.poisson(1, shape)][seed % 3]


@pytest.mark.parametrize("lags", [0, 1])
def test_phase_test_gives_even_p_values_without_phases(lags):
    draws = [lfilter([1], [1, -0.9 * lags], noise(seed)[:600], axis=0) for seed in range(45)]
    pvalues = np.array(
        [mp.phase_test(rows, lags=lags, n_permutations=19, random_state=s).pvalue for s, rows in enumerate(draws)]
    )
    assert 0.38 < pvalues.mean() < 0.67 and (pvalues <= 0.05).mean() < 0.15


@pytest.mark.parametrize(("name", "options"), [("case1", {}), ("case5", {"block": 7}), ("case4", {"lags": 1})])
def test_phase_test_finds_phases(name, options):
    assert mp.phase_test(make(name)[0], n_permutations=39, **options).pvalue <= 0.05
