"""Predicting and streaming."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mphase_gpu as mp
from benchmarks import other_series
from mphase_gpu import datasets
from mphase_gpu.datasets import accuracy, make


@cache
def fitted(name, backend="numba"):
    return mp.PhaseDecoder(**datasets.settings(name), backend=backend).fit(make(name)[0])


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
