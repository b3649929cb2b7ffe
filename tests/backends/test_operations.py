"""Every backend, the emulated and the real GPU included, against the literal reference."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mphase_gpu.backends import get_backend
from mphase_gpu.backends.loss import xlogx_table
from mphase_gpu.backends.numpy import pack
from mphase_gpu.backends.records import Chain, Events
from mphase_gpu.method.paper.hfs import dense_mask, list_switches
from tests import reference

stretches = st.lists(st.tuples(st.booleans(), st.integers(1, 7)), min_size=1, max_size=10)
sequence = st.one_of(
    st.lists(st.booleans(), min_size=1, max_size=40),
    stretches.map(lambda runs: [event for event, length in runs for _ in range(length)]),
)
seeds = st.integers(0, 2**32)


def as_events(backend, sequences, penalty, min_run):
    bits = backend.xp.asarray(pack(np.concatenate(sequences).astype(bool)[None]))
    return Events(bits, np.cumsum([0, *map(len, sequences)]), penalty, min_run)


def bursts(rng, n_balls, n_rows, length=60):
    rates = np.repeat(rng.choice([0.01, 0.1, 0.5, 0.95], (n_balls, n_rows // length + 1)), length, axis=1)
    return rng.random((n_balls, n_rows)) < rates[:, :n_rows]


def assert_same_search(backend, series):
    placed = [Events(backend.xp.asarray(each.bits), each.bounds, each.penalty, each.min_run) for each in series]
    for ours, theirs in zip(backend.segment(placed), get_backend("numpy").segment(series), strict=True):
        for name, expected in vars(theirs).items():
            np.testing.assert_array_equal(backend.to_host(getattr(ours, name)), expected, name)


@given(st.lists(sequence, min_size=1, max_size=3), st.sampled_from([0.0, 0.5, 2.0, 5.0]), st.integers(1, 5))
@example([[False] * 70], 2.0, 1)
@example([[True] * 70], 0.0, 1)
@example([[True] + [False] * 63 + [True]], 0.0, 1)
@example([[True], [False], [True] * 20 + [False] * 42 + [True] * 18], 0.0, 2)
@example([[True, True, False, False] * 6], 0.0, 1)
def test_hfs_finds_the_exhaustive_optimum(backend, sequences, penalty, min_run):
    events = as_events(backend, sequences, penalty, min_run)
    (found,) = backend.segment([events])
    dense = backend.to_host(dense_mask(backend.xp, found, backend.xp.arange(events.n_rows)))[:, 0]
    ours = float(found.loss[0]), int(found.gap_threshold[0]), int(found.run_threshold[0]), dense.tolist()
    assert ours == reference.hfs(sequences, penalty, min_run)
    assert (int(found.dense_rows[0]), int(found.dense_events[0])) == (
        dense.sum(),
        np.concatenate(sequences)[dense].sum(),
    )


def test_hfs_agrees_on_several_long_series_of_unequal_length(backend):
    rng = np.random.default_rng(0)
    shapes = [
        (3, [0, 2500], 2.0, 10),
        (2, [0, 1, 64, 700], 7.0, 2),
        (1, [0, 5], 2.0, 1),
        (2, [0, 1280], 1e9, 3),
    ]
    assert_same_search(backend, [Events(pack(bursts(rng, v, b[-1])), np.array(b), *rest) for v, b, *rest in shapes])


def test_the_table_is_x_log_x_and_the_same_everywhere(backend):
    table, x = backend.to_host(xlogx_table(backend.xp, 5000))[:5001], np.arange(5001)
    np.testing.assert_allclose(table, x * np.log(np.maximum(x, 1)), rtol=1e-15)
    np.testing.assert_array_equal(table, xlogx_table(np, 5000)[:5001])


@given(seeds, st.integers(1, 400), st.integers(1, 4), st.floats(0.001, 0.999), st.sampled_from([0, 1, 6]))
def test_a_ball_is_every_row_within_its_radius(backend, seed, n_rows, n_dims, fraction, digits):
    rng, xp = np.random.default_rng(seed), backend.xp
    points = rng.standard_normal((n_dims, n_rows)).round(digits).astype(np.float32)
    centers = np.vstack([points[:, 0], rng.standard_normal((10, n_dims))]).astype(np.float32)
    size = max(1, int(fraction * n_rows))
    expected_radii, expected = reference.balls(points, centers, size)
    radii, bits = backend.grow_balls(xp.asarray(points), xp.asarray(centers), size)
    np.testing.assert_array_equal(backend.to_host(radii), expected_radii)
    np.testing.assert_array_equal(backend.to_host(bits), pack(expected))
    np.testing.assert_array_equal(
        backend.to_host(backend.membership(xp.asarray(points), xp.asarray(centers), radii)), pack(expected)
    )


def test_radii_are_exact_when_the_sampled_bracket_misses(monkeypatch):
    monkeypatch.setattr("mphase_gpu.backends.numba.balls._SIGMAS", 0.0)
    points = np.random.default_rng(0).standard_t(2, (2, 20_000)).astype(np.float32)
    centers = points[:, :25].T.copy()
    radii, bits = get_backend("numba").grow_balls(points, centers, 2000)
    expected_radii, expected = reference.balls(points, centers, 2000)
    assert np.array_equal(radii, expected_radii) and np.array_equal(bits, pack(expected))


def test_centres_move_to_the_means_of_their_rows(backend):
    corners = np.array([[0, 0], [9, 0], [0, 9]], np.float32)
    clouds = corners[:, None] + np.random.default_rng(0).standard_normal((3, 50, 2)).astype(np.float32)
    moved = backend.move_centers(backend.xp.asarray(clouds.reshape(-1, 2).T.copy()), backend.xp.asarray(corners + 1), 3)
    np.testing.assert_allclose(backend.to_host(moved), clouds.mean(axis=1), atol=1e-5)


@given(seeds, st.integers(1, 300), st.integers(1, 4))
def test_a_kmeans_step_matches_the_full_matrix(backend, seed, n_rows, n_phases):
    rng, xp = np.random.default_rng(seed), backend.xp
    held = bursts(rng, 4, n_rows, 20)
    (found,) = get_backend("numpy").segment([Events(pack(held), np.unique([0, n_rows // 2, n_rows]), 1.0, 2)])
    dense = dense_mask(np, found, np.arange(n_rows))
    base, jump = rng.integers(-3, 4, (2, n_phases)), rng.integers(-3, 4, (2, n_phases, 4))
    placed = type(found)(*map(xp.asarray, vars(found).values()))
    step = backend.assign(list_switches(xp, placed, n_rows), *map(xp.asarray, (pack(held), base, jump)))
    labels = (base[:, :, None] + jump @ dense.T).argmin(axis=1)
    member = (labels[:, None] == np.arange(n_phases)[:, None]).astype(int)
    for ours, expected in zip(
        vars(step).values(), (labels, member.sum(axis=2), member @ dense, member @ held.T), strict=True
    ):
        np.testing.assert_array_equal(backend.to_host(ours), expected)
    np.testing.assert_array_equal(
        backend.to_host(backend.count_in_balls(xp.asarray(pack(held)), step.labels, n_phases)),
        member @ held.T,
    )


def test_sums_over_balls_match_the_full_matrix(backend):
    rng = np.random.default_rng(0)
    held, table = bursts(rng, 13, 333), rng.random((13, 3), np.float32)
    sums = backend.sum_over_balls(backend.xp.asarray(pack(held)), backend.xp.asarray(table), 333)
    np.testing.assert_allclose(backend.to_host(sums), table.T @ held, rtol=1e-6)


@given(seeds, st.integers(1, 300), st.integers(1, 3), st.sampled_from([0, 0.02, 0.5]))
@example(0, 3000, 2, 0)
@example(0, 3000, 3, 0.001)
def test_the_scan_matches_the_plain_recursion(backend, seed, n_rows, n_phases, restarts):
    rng = np.random.default_rng(seed)
    evidence = (10 ** rng.uniform(-4, 0, (n_phases, n_rows))).astype(np.float32)
    restart = (rng.random(n_rows) < restarts) | (np.arange(n_rows) == 0)
    transition = np.eye(n_phases) + 10 ** rng.uniform(-7, 0, (n_phases, n_phases))
    chain = Chain(transition / transition.sum(axis=1, keepdims=True), rng.dirichlet(np.ones(n_phases)))
    filtered, smoothed, pairs, log_likelihood = reference.forward_backward(evidence, restart, chain)
    given_rows = backend.xp.asarray(evidence), backend.xp.asarray(restart), chain
    ours = backend.smooth(*given_rows)
    np.testing.assert_allclose(backend.to_host(backend.filter(*given_rows)), filtered, atol=1e-10)
    np.testing.assert_allclose(backend.to_host(ours.probabilities), smoothed, atol=1e-6)
    np.testing.assert_allclose(ours.pairs, pairs, atol=1e-4)
    assert ours.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
