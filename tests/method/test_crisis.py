"""A larger move never reads as calmer, and calm keeps its number."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mphase_gpu as mp
from benchmarks.crisis import is_inverted, turns_back
from mphase_gpu.datasets import accuracy, make
from mphase_gpu.method.numbering import Numbering
from tests.conftest import ROOT
from tests.markets import daily_bars

STORED = ROOT / "tests/promises/release_2/models"
SIZES = 0.04, 0.06, 0.1, 0.3, 3, 300


def after_falls(predict):
    return np.array([predict(np.array([0.0] * 50 + [-size] * 3))[-1, 1] for size in SIZES])


@pytest.mark.filterwarnings("ignore:The new rows")
def test_a_stored_model_is_corrected_without_a_refit(backend):
    """The release that stored it gave over 0.9 for the first size, and under 0.1 for the fourth."""
    model, stream = (
        mp.load(STORED / "crash.npz").set_params(backend=backend.name),
        (STORED / "crash_stream.pickle").read_bytes(),
    )
    found = after_falls(model.predict_proba)
    assert found[0] > 0.9 and found[-1] > 0.99 and np.diff(found).min() > -1e-6
    np.testing.assert_allclose(after_falls(lambda rows: model.stream().update(rows)), found, atol=1e-4)
    np.testing.assert_allclose(after_falls(lambda rows: pickle.loads(stream).update(rows)), found, atol=1e-4)


@pytest.mark.parametrize("n_phases", [2, 3, 4])
@pytest.mark.parametrize("columns", ["return", "return,range"])
def test_no_move_turns_back(n_phases, columns):
    assert not any(turns_back(mp.market.features(daily_bars(3000, seed), columns), n_phases) for seed in range(4))


@pytest.mark.filterwarnings("ignore:The new rows")
@pytest.mark.parametrize("name", ["case4", "three", "vol9"])
def test_the_backends_and_the_stream_agree_far_out(backend, name):
    X = make(name)[0][:1500]
    model, far = (
        mp.PhaseDecoder(**mp.datasets.settings(name), n_balls=20).fit(X),
        X[:90] * np.geomspace(1, 99, 90)[:, None],
    )
    expected = [model.stream().update(row)[0] for row in far]
    found = model.set_params(backend=backend.name).predict_proba(far, lengths=[1] * len(far))
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_each_direction_favours_the_phase_that_is_wide_in_it():
    X = make("case4")[0]
    model = mp.PhaseDecoder().fit(X)
    for column in (0, 1):
        wide = np.argmax([X[model.labels_ == phase, column].std() for phase in (0, 1)])
        chances = [model.stream().update(np.eye(2)[column] * size)[0, wide] for size in (4, 6, 10, 30, 100)]
        assert chances[0] > 0.8 and np.diff(chances).min() > -1e-3


def test_a_rare_phase_far_from_the_others_keeps_its_rows():
    truth = np.repeat([0, 1, 0, 2, 0, 1, 0, 2, 0], [900, 400, 900, 40, 900, 400, 900, 40, 500])
    X = np.random.default_rng(0).normal(np.array([0, 5, 12])[truth], np.array([1, 1.5, 0.4])[truth])
    assert accuracy(truth, mp.PhaseDecoder(3).fit(X).labels_) > 0.995


def test_one_outlier_makes_no_segment():
    X = make("rare")[0]
    X[200] = 1e6
    assert not mp.PhaseDecoder().fit(X).labels_[150:250].any()


def test_an_unadjusted_split_swaps_nothing(backend):
    scale = np.where(np.arange(1500) // 150 % 2, 0.025, 0.01)
    returns = np.random.default_rng(0).normal(0, scale)
    returns[[70, 380]] = np.log(0.1), np.log(0.5)
    assert (mp.PhaseDecoder(n_balls=10, backend=backend.name).fit(returns).labels_ == (scale > 0.01)).mean() > 0.95


@pytest.mark.parametrize("warm_start", [False, True])
def test_walking_forward_never_inverts(warm_start):
    for seed in range(3):
        returns = mp.market.returns(daily_bars(4000, seed)).to_numpy()[:, 0]
        labels = mp.walk_forward(returns, mp.PhaseDecoder(warm_start=warm_start), window=500)[500:].argmax(axis=1)
        assert not any(is_inverted(returns[500:][half], labels[half]) for half in (slice(1750), slice(1750, None)))


@pytest.mark.parametrize(("seed", "spreads"), [(171, [1, 2, 5]), (200, [1, 1.7, 3])])
def test_a_crash_does_not_share_a_phase_with_the_quietest_rows(seed, spreads):
    returns = np.random.default_rng(seed).standard_t(4, 500) * np.repeat(spreads, [200, 270, 30])
    labels = mp.PhaseDecoder().fit(returns).labels_
    assert labels[:180].mean() < 0.1 and labels[-20:].all()


def test_a_clear_order_outvotes_the_overlap_and_a_bad_window_is_forgotten():
    sizes, same, crossed = np.array([500, 500]), np.eye(2) / 2, np.eye(2)[::-1] / 2
    by_spread, by_shape = Numbering(2, by_means=False), Numbering(2, by_means=False)
    by_spread.of(np.array([-9.0, -7.5]), sizes, None)
    assert by_spread.of(np.array([-8.0, -7.9]), sizes, crossed)[0].tolist() == [0, 1]
    for overlap in (None, same, same):
        by_shape.of(np.array([0, 0.02]), sizes, overlap)
    shown, carried = by_shape.of(np.array([0, 1.0]), sizes, crossed)
    assert shown.tolist() == [0, 1] and carried.tolist() == [1, 0]
    assert by_shape.of(np.array([0, 0.02]), sizes, crossed)[0].tolist() == [1, 0]


def test_a_warm_start_does_not_keep_an_empty_phase():
    rng, swings = np.random.default_rng(0), np.arange(1200) // 150 % 2
    model = mp.PhaseDecoder(warm_start=True).fit(rng.normal(0, 1 + 9 * swings))
    assert accuracy(swings, model.fit(rng.normal(0, 0.2 + 0.4 * swings)).labels_) > 0.95


def test_the_papers_autoregressions_are_reached_and_a_shift_is_still_found():
    def score(X, truth, lags):
        return accuracy(truth, mp.PhaseDecoder(lags=lags, refine=False).fit(X).labels_)

    assert np.mean([score(*make("ar1", seed), 1) for seed in range(30)]) > 0.779
    assert np.mean([score(*make("ar2", seed), 2) for seed in range(100)]) > 0.805
    truth = make("ar1")[1]
    for weight, shift in ((0, 1), (0.7, 3)):
        noise = lfilter([1], [1, -weight], np.random.default_rng(1).standard_normal(len(truth)))
        assert score(noise + shift * truth, truth, 1) > 0.95


def test_eras_are_named():
    days = pd.bdate_range("1995", periods=6000)
    noise = np.random.default_rng(0).standard_normal(6000)
    with pytest.warns(UserWarning, match="eras: 1 switch in 23 years .* before 2008"):
        mp.PhaseDecoder().fit(pd.Series(noise * np.where(days < "2008-07", 0.03, 0.012), days))


def test_a_window_that_is_volatile_throughout_can_still_turn_calm():
    scales = np.repeat([1, 2.5, 1, 2.5, 1, 2.5, 1], [250, 150, 250, 150, 200, 1000, 300])
    returns = 0.01 * scales * np.random.default_rng(0).standard_t(5, len(scales))
    with warnings.catch_warnings(action="ignore"):
        assert mp.PhaseDecoder().fit(returns[1500:2000]).n_phases_ == 1
    volatile = mp.walk_forward(returns, window=500, step=250)[:, 1]
    assert volatile[1750:2000].mean() > 0.9 and volatile[2050:2200].mean() < 0.2
