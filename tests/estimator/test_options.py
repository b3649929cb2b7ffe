"""What a user can tell the decoder, and what else it can tell them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mphase_gpu as mp
from benchmarks.special_series import blank_cells, chain, quarters, short_stays
from mphase_gpu.datasets import accuracy, make
from tests.conftest import mphase, python

X, TRUTH = make("case4")


def decoder(backend, **options):
    return mp.PhaseDecoder(backend=backend.name, n_balls=20, **options)


def test_short_stays_are_recovered_once_the_floor_is_lowered(backend):
    rows, truth = short_stays(0)
    model = decoder(backend, shortest_stay=1).fit(rows)
    assert accuracy(truth, model.labels_) > 0.97
    assert np.sort(model.transition_matrix_.diagonal()) == pytest.approx([1 / 2, 2 / 3], abs=0.05)


def test_a_floor_that_binds_is_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="rows or fewer.*shortest_stay=10"):
        mp.PhaseDecoder().fit(5 * chain(rng, (3, 5), 3000) + rng.standard_normal(3000))
    with pytest.warns(UserWarning, match="only 1 of the 2.*lower shortest_stay"):
        mp.PhaseDecoder().fit(short_stays(0)[0])


@pytest.mark.filterwarnings("ignore")
def test_recessions_in_a_few_quarters():
    drawn = [quarters(seed) for seed in range(20)]
    assert (
        np.mean([accuracy(truth, mp.PhaseDecoder(shortest_stay=1).fit_predict(rows)) for rows, truth in drawn]) > 0.86
    )


def test_a_row_with_blank_cells_is_labelled_from_the_others(backend, tmp_path):
    rows, truth = (own[:1200] for own in blank_cells(0))
    rows[5] = np.nan
    model = decoder(backend, missing="partial").fit(rows)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [5] and (model.labels_ == truth).mean() > 0.95
    model.save(tmp_path / "model.npz")
    for opened in (mp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(opened.set_params(backend=backend.name).predict(rows), model.labels_)
    stream = pickle.loads(pickle.dumps(model.stream()))
    one_by_one = np.vstack([stream.update(row) for row in rows[:50]])
    np.testing.assert_array_equal(one_by_one, model.stream().update(rows[:50]))
    assert np.isnan(one_by_one[:, 0]).sum() == 1


def test_known_rows_decide_the_split_and_the_numbers(backend):
    rng = np.random.default_rng(0)
    strong, faint = chain(rng, (150, 150), 2000), chain(rng, (150, 150), 2000)
    rows = rng.standard_normal((2000, 2)) + np.column_stack([3 * strong, 1.5 * faint])
    known = np.where(np.arange(2000) % 20 == 0, 1 - faint, -1)
    labels = decoder(backend).fit(rows, known=known).labels_
    assert (labels == 1 - faint).mean() > 0.93 and np.array_equal(labels[::20], known[::20])
    assert accuracy(strong, decoder(backend).fit(rows, known).labels_) > 0.95  # y is ignored


def test_given_transitions_are_kept(backend, tmp_path):
    given = [[0.99, 0.01], [0.03, 0.97]]
    decoder(backend, transition=given).fit(X[:1500]).save(tmp_path / "model.npz")
    model = mp.load(tmp_path / "model.npz")
    np.testing.assert_allclose([model.transition_matrix_, model.transition], [given, given], atol=1e-9)
    assert accuracy(TRUTH[:1500], model.labels_) > 0.95


@pytest.mark.parametrize("lags", [0, 1])
def test_importances_point_to_the_column_that_changes(lags):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3000, 4))
    rows[:, 2] *= 1 + 1.5 * chain(rng, (150, 150), 3000)
    model = mp.PhaseDecoder(lags=lags).fit(rows)
    shares = model.feature_importances_
    assert shares[2] > 0.8 and shares.sum() == pytest.approx(1) and shares.min() >= 0
    assert np.array_equal(pickle.loads(pickle.dumps(model)).feature_importances_, shares)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_simulated_rows_follow_the_chain_and_their_phase(container):
    model = mp.PhaseDecoder().fit(given := container(X))
    rows, phases = mp.simulate(model, given, 100_000)
    assert type(rows) is type(given) and np.array_equal(phases, mp.simulate(model, given, 100_000)[1])
    rows, phases = np.asarray(rows), np.asarray(phases)
    for phase in range(2):
        assert (phases[1:][phases[:-1] == phase] == phase).mean() == pytest.approx(
            model.transition_matrix_[phase, phase], abs=0.002
        )
        assert np.isin(rows[phases == phase, 0], X[np.asarray(model.labels_) == phase, 0]).all()


@pytest.mark.parametrize(
    ("options", "known", "message"),
    [
        ({"shortest_stay": 0.5}, None, "shortest_stay.*at least 1"),
        ({"missing": "fill"}, None, "missing.*'partial'"),
        ({"transition": [[1, 0]]}, None, "transition.*n_phases"),
        ({"transition": [[0.9, 0.2], [0.1, 0.9]]}, None, "transition.*sums to 1"),
        ({}, TRUTH[:9], "known must have one label for each"),
        ({}, TRUTH + 1, "known must hold phases from 0 to 1.*got 2"),
        ({"n_phases": "auto"}, TRUTH, "known needs a number"),
    ],
)
def test_a_bad_value_is_named(options, known, message):
    with pytest.raises(ValueError, match=message):
        mp.PhaseDecoder(**options).fit(X, known=known)


def test_the_flags_reach_the_model_and_the_page_shows_importances(tmp_path):
    rows, truth = blank_cells(1)
    pd.DataFrame(rows[:, :4], columns=list("abcd")).to_csv(tmp_path / "x.csv", index=False)
    flags = "--columns", "a,b,c,d", "--shortest-stay", 5, "--missing", "partial", "--transition", "0.99,0.01;0.01,0.99"
    for _ in range(2):  # the second time, the stored settings must equal these
        assert (result := mphase("decode", tmp_path / "x.csv", "--out", tmp_path / "out", *flags)).exit_code == 0, (
            result.output
        )
    model = mp.load(tmp_path / "out/x/model.npz")
    assert model.shortest_stay == 5 and model.transition_matrix_[0, 1] == pytest.approx(0.01)
    assert (np.asarray(model.labels_) == truth).mean() > 0.9
    assert "share in telling the phases apart" in (tmp_path / "out/x/report.html").read_text()


def test_a_wide_frame_is_a_market_with_late_listings():
    frame = pd.DataFrame({"old": X[:, 0], "new": np.where(np.arange(len(X)) < 1500, np.nan, X[:, 1])})
    decoded = mp.decode_many(frame)
    assert decoded["new"].labels_.equals(mp.PhaseDecoder().fit(frame["new"].dropna()).labels_)
    walked = mp.walk_forward(dict(frame.items()), window=600, step=300)
    assert walked["new"].dropna().index[0] == 1800 and walked["old"].equals(
        mp.walk_forward(frame["old"], window=600, step=300)
    )


@pytest.mark.slow
def test_decode_many_works_inside_a_pool_and_lets_it_exit():
    code = (
        "import multiprocessing, mphase_gpu as mp, mphase_gpu.parallel.workers as many\n"
        "many._WORTH_PROCESSES, many._MOST_THREADS, many.core_count = 0, 1, lambda: 2\n"
        "def job(_): return len(mp.decode_many(dict.fromkeys(range(50), mp.datasets.make('case2')[0][:500])))\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: print(pool.map(job, [0]))"
    )
    assert python(code).stdout == "[50]\n"
