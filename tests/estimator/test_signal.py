"""A signal keeps its meaning through crashes, refits and seeds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mphase_gpu as mp
from tests.markets import daily_bars

RETURNS = np.log(daily_bars(2400, 1)["close"]).diff().dropna()
QUIET = np.random.default_rng(0).standard_normal(1300) * np.where(np.arange(1300) // 20 == 57, 6, 1)


@pytest.mark.parametrize("n_phases", [2, 3, 4, "auto"])
@pytest.mark.parametrize("lags", [0, 1])
def test_a_crash_after_quiet_years_is_in_the_top_phase(cpu, n_phases, lags):
    top = mp.walk_forward(QUIET, mp.PhaseDecoder(n_phases, lags=lags, backend=cpu), window=800, step=250)[:, -1]
    assert top[1145:1160].min() > 0.9 and top[800:1140].max() < 0.5 and top[1220:].max() < 0.5


def test_a_refit_moves_nothing_at_once_and_nothing_looks_ahead():
    chances = mp.walk_forward(RETURNS, mp.PhaseDecoder(3), window=500, step=200)
    fits = [mp.PhaseDecoder(3).fit(RETURNS[day - 500 : day]) for day in range(500, 2200, 200)]
    for day, model in zip(range(700, 2400, 200), fits, strict=True):
        if model.n_phases_ == 3:
            outgoing = model.stream(resume=False).update(RETURNS[day - 700 : day + 1].to_numpy()[:, None])[-1]
            np.testing.assert_allclose(np.sort(chances.iloc[day]), np.sort(outgoing), atol=0.01)
    assert sum(model.n_phases_ == 3 for model in fits) > 0
    shorter = mp.walk_forward(RETURNS[:1234], mp.PhaseDecoder(3), window=500, step=200)
    pd.testing.assert_frame_equal(shorter, chances[:1234], atol=1e-6)


def test_labels_are_held_by_odds_and_duration_and_probabilities_are_not():
    def walked(labels, **options):
        return mp.walk_forward(RETURNS, mp.PhaseDecoder(**options), window=600, labels=labels)

    chances, loose, firm = walked(False), walked(True), walked(True, switch_odds=9)
    assert chances.equals(walked(False, switch_odds=9)) and loose.index.equals(RETURNS.index)
    assert (loose[:600] == -1).all() and loose[600:].tolist() == chances[600:].to_numpy().argmax(axis=1).tolist()
    turns = np.flatnonzero(np.diff(firm[600:])) + 601
    assert 0 < len(turns) < np.count_nonzero(np.diff(loose[600:])) and chances.max(axis=1).iloc[turns].min() >= 0.9
    assert np.diff(np.flatnonzero(np.diff(walked(True, min_duration=30)[600:]))).min() >= 30


def test_the_odds_are_saved_and_hold_online(tmp_path):
    model = mp.PhaseDecoder(switch_odds=9).fit(RETURNS[:1200])
    model.save(tmp_path / "model.npz")
    firm, loose = mp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)).set_params(switch_odds=1)
    switches = [np.count_nonzero(np.diff(each.predict_online(RETURNS[1200:]))) for each in (firm, loose)]
    assert 0 < switches[0] < switches[1]


def test_smoothed_features_give_one_answer_that_recurs_with_no_warning(backend):
    rng = np.random.default_rng(3)
    is_bear = np.arange(3000) // 150 % 3 == 2
    returns = pd.Series(np.where(is_bear, -0.3, 0.1) + np.where(is_bear, 1.6, 1) * rng.standard_t(5, 3000))
    downside = returns.clip(upper=0).pow(2).ewm(halflife=10).mean() ** 0.5
    X = pd.DataFrame({"downside": downside, "sortino": returns.ewm(halflife=20).mean() / downside})[30:]
    first, second = (
        mp.PhaseDecoder(n_balls=4, random_state=seed, order_by="downside", backend=backend.name).fit(X)
        for seed in (0, 1)
    )
    assert adjusted_rand_score(first.labels_, second.labels_) > 0.9 and np.mean(first.labels_ == is_bear[30:]) > 0.75
    assert first.predict(X, resume=False).equals(first.labels_)


def test_a_random_walk_is_still_warned_of():
    with pytest.warns(UserWarning, match="much like the one before"):
        mp.PhaseDecoder().fit(np.random.default_rng(0).standard_normal((2000, 2)).cumsum(axis=0))


@pytest.mark.parametrize("order_by", ["mood", 1])
def test_phases_are_numbered_by_a_columns_mean(order_by, tmp_path):
    rng, is_high = np.random.default_rng(0), np.arange(1600) // 100 % 2
    X = pd.DataFrame(
        {"move": rng.standard_normal(1600) * (3 - 2 * is_high), "mood": rng.standard_normal(1600) + 2 * is_high}
    )
    X.index, model = pd.bdate_range("2010-01-01", periods=1600), mp.PhaseDecoder(order_by=order_by, warm_start=True)
    assert np.mean(mp.PhaseDecoder().fit_predict(X) == is_high) < 0.05
    assert (
        np.mean(model.fit(X[:1200]).labels_ == is_high[:1200]) > 0.95
        and np.mean(model.fit(X).labels_ == is_high) > 0.95
    )
    assert np.mean(mp.walk_forward(X, model, window=600, labels=True)[600:] == is_high[600:]) > 0.9
    market = mp.decode_market({"A": X, "B": X * 2}, model, columns=list(X), out=tmp_path)
    assert np.mean(market.phases["B"] == is_high) > 0.95
    for text in (repr(market), model._repr_html_(), *(path.read_text() for path in tmp_path.rglob("*.html"))):
        assert "high in" in text and not any(
            word in text for word in ("(calm)", "(volatile)", ">calm<", "are volatile")
        )
    with pytest.raises(ValueError, match="order_by must be one of the columns"):
        mp.PhaseDecoder(order_by="other").fit(X)


def test_simulate_takes_the_fitted_columns_of_a_wider_frame():
    X = RETURNS.to_frame()
    assert len(mp.simulate(mp.PhaseDecoder().fit(X), X.assign(note="text", unused=np.nan), 10)[0]) == 10


def test_a_first_window_that_fails_stops_no_other_series():
    halted = RETURNS.where((np.arange(len(RETURNS)) < 5) | (np.arange(len(RETURNS)) > 700))
    with pytest.warns(UserWarning, match="halted: "):
        found = mp.walk_forward({"sound": RETURNS, "halted": halted}, mp.PhaseDecoder("auto"), window=500, step=500)
    assert found["sound"][500:].notna().all(axis=None) and found["halted"][1000:].notna().all(axis=None)


def test_a_switch_that_was_ruled_out_is_named():
    with pytest.warns(UserWarning, match="gives no chance, first from phase 1 to 0"):
        mp.PhaseDecoder(transition=[[0.99, 0.01], [0, 1]]).fit(RETURNS)


def test_very_wide_rows_are_projected_on_every_path(backend, tmp_path):
    rng, is_wide = np.random.default_rng(0), np.arange(600) // 60 % 3 == 2
    X = (1 + 2 * is_wide[:, None]) * rng.standard_normal((600, 1)) + rng.standard_normal((600, 260))
    model = mp.PhaseDecoder(n_balls=4, backend=backend.name).fit(X)
    model.save(tmp_path / "wide.npz")
    assert np.mean(model.labels_ == is_wide) > 0.9 and np.array_equal(
        mp.load(tmp_path / "wide.npz").predict(X), model.labels_
    )
    np.testing.assert_allclose(model.stream().update(X[:130])[-1], model.predict_proba(X[:130])[-1], atol=1e-3)
    assert np.load(tmp_path / "wide.npz")["basis.center"].shape == (64,)


def test_a_joint_fit_is_the_same_on_the_emulated_device(emulated):
    rng, rows = np.random.default_rng(0), np.arange(1200)
    own = np.where(rows[:, None] < 600, [0.2, 1.5] * 3, [1.5, 0.2] * 3)
    X = (1 + 2 * (is_wide := rows // 60 % 3 == 2)[:, None]) * rng.standard_normal(
        (1200, 1)
    ) + own * rng.standard_normal((1200, 6))
    there, here = (mp.PhaseDecoder(n_balls=4, backend=name).fit_predict(X) for name in ("cuda", "numpy"))
    assert np.mean(there == here) > 0.99 and np.mean(there == is_wide) > 0.9


def test_many_columns_with_eras_of_their_own_give_the_phases_that_they_share():
    rng, rows = np.random.default_rng(0), np.arange(3000)
    is_wide, own = rows // 100 % 4 == 3, np.where(rows[:, None] < 1500, *rng.choice([0.5, 2], (2, 30)))
    X = (1 + 2 * is_wide[:, None]) * rng.standard_normal((3000, 1)) + own * rng.standard_normal((3000, 30))
    assert np.mean(mp.PhaseDecoder().fit_predict(X) == is_wide) > 0.93
    once = rng.standard_normal((3000, 1)) + own * rng.standard_normal((3000, 30))
    with pytest.warns(UserWarning, match="look like eras: 1 switch in 8 years"):
        labels = mp.PhaseDecoder().fit_predict(pd.DataFrame(once, pd.date_range("2010", periods=3000)))
    assert np.flatnonzero(np.diff(labels)).tolist() == [1499]
