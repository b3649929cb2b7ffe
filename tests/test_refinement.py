"""Accuracy on a few draws (benchmarks/ has the real figures), probabilities, new rows and counts."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

import mphase_gpu as mp
from benchmarks import other_series
from mphase_gpu import datasets
from mphase_gpu.datasets import accuracy, make

LEAST = {
    "ar1": 0.93,
    "ar2": 0.85,
    "short": 0.9,
    "heavy5": 0.94,
    "case1": 0.96,
    "case5": 0.955,
    "vol9": 0.95,
    "toy": 0.9,
}


@cache
def fitted(name, backend="numba"):
    return mp.PhaseDecoder(**datasets.settings(name), backend=backend).fit(make(name)[0])


def noise(seed, columns=2):
    rng, shape = np.random.default_rng(seed), (1500, columns)
    return [rng.standard_normal(shape), rng.standard_t(3, shape), rng.poisson(1, shape)][seed % 3]


@pytest.mark.parametrize("name", datasets.SCENARIOS)
def test_accuracy(name):
    scores = [
        accuracy(truth, mp.PhaseDecoder(**datasets.settings(name)).fit_predict(x))
        for x, truth in (make(name, s) for s in range(5))
    ]
    assert np.mean(scores) > LEAST.get(name, 0.975)


@pytest.mark.parametrize("name", other_series.SERIES)
def test_accuracy_on_other_kinds_of_series(name):
    rows, truth = other_series.make(name, 0)
    assert accuracy(truth, mp.PhaseDecoder(int(truth.max() + 1)).fit_predict(rows)) > 0.87


def test_probabilities_are_calibrated():
    right = []
    for seed in range(25):
        rows, truth = make("case5", seed)
        model = mp.PhaseDecoder().fit(rows)
        hits = model.labels_ == truth
        right += (hits if hits.mean() > 0.5 else ~hits)[abs(model.probabilities_.max(axis=1) - 0.9) < 0.05].tolist()
    assert 0.85 < np.mean(right) < 0.95


@pytest.mark.parametrize("name", ["case4", "three", "ar2", "corr30"])
def test_predict_repeats_the_labels_and_carries_over_to_new_rows(cpu, name):
    model, (new, truth) = fitted(name, cpu), make(name, 1)
    assert np.array_equal(model.predict(make(name)[0]), model.labels_)
    assert np.array_equal(model.predict_proba(make(name)[0]), model.probabilities_)
    assert accuracy(truth, model.predict(new)) > 0.8 and accuracy(truth, model.predict_online(new)) > 0.75
    assert model.predict(new[:1]).shape == (1,) and np.isfinite(model.predict_proba(new[:9] * 1e30)).all()


@settings(max_examples=12)
@given(
    st.sampled_from(["three", "ar2"]),
    st.lists(st.integers(0, 300), max_size=6).map(sorted),
    st.integers(0, 299),
)
def test_a_stream_is_causal_and_indifferent_to_chunks(cpu, name, cuts, t):
    model, rows = fitted(name, cpu), make(name, 1)[0][:300]
    rows[[40, 41, 200]] = np.nan
    whole, stream = model.stream().update(rows), model.stream()
    np.testing.assert_array_equal(np.concatenate([stream.update(part) for part in np.split(rows, cuts)]), whole)
    labels = model.predict_online(rows)
    np.testing.assert_array_equal(labels, np.where(np.isnan(whole[:, 0]), -1, whole.argmax(axis=1)))
    rows[t + 1 :] = 100 * rows[t + 1 :][::-1]
    np.testing.assert_array_equal(model.stream().update(rows)[: t + 1], whole[: t + 1])
    np.testing.assert_array_equal(model.predict_online(rows)[: t + 1], labels[: t + 1])


@pytest.mark.parametrize(("name", "lags"), [("checkerboard", 0), ("idle18_correlation", 0), ("four_scales", 2)])
def test_the_fused_stream_matches_the_array_one_and_ends_where_smoothing_does(name, lags):
    rows, truth = other_series.make(name, 0)
    model = mp.PhaseDecoder(int(truth.max() + 1), lags=lags, backend="numba").fit(rows)
    stream = model.stream()
    fused = np.concatenate([stream.update(row) for row in rows])
    np.testing.assert_allclose(fused, model.set_params(backend="numpy").stream().update(rows), atol=2e-4)
    np.testing.assert_allclose(fused[-1], model.probabilities_[-1], atol=2e-4)


def test_refused_rows_leave_a_stream_as_it_was():
    stream, rows = fitted("case4").stream(), make("case4")[0]
    stream.update(rows[:5])
    for bad in (np.array([1.0, np.inf]), np.ones(3), [[0.0, 0.0], [np.inf, 0.0]]):
        with pytest.raises(ValueError, match=r"infinite|3 features"):
            stream.update(bad)
    assert np.array_equal(stream.update(rows[5:9]), fitted("case4").stream().update(rows[:9])[5:])


def test_nothing_crosses_a_sequence_boundary(cpu):
    model, rows, lengths = fitted("ar2", cpu), make("ar2", 1)[0][:900], [400, 1, 2, 497]
    parts = np.split(rows, np.cumsum(lengths)[:-1])
    apart = np.concatenate([model.predict_proba(part) for part in parts])
    np.testing.assert_allclose(model.predict_proba(rows, lengths=lengths), apart, atol=1e-4)
    assert np.array_equal(
        model.predict_online(rows, lengths=lengths), np.concatenate(list(map(model.predict_online, parts)))
    )


@pytest.mark.parametrize("refine", [True, False])
def test_fitting_several_sequences(refine):
    rows, truth = make("case2")
    model = mp.PhaseDecoder(refine=refine, lags=1).fit(rows, lengths=[1, 100, 1, len(rows) - 102])
    assert {1, 101, 102} <= set(model.segments_["start"]) and accuracy(truth, model.labels_) > 0.9
    assert np.flatnonzero(np.isnan(model.emission_matrix()[:, 0])).tolist() == [0, 1, 101, 102]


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


def test_a_fit_that_did_not_converge_warns(monkeypatch):
    monkeypatch.setattr("mphase_gpu.method.refinement._MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not mp.PhaseDecoder().fit(make("case1")[0]).converged_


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
