"""Every backend, the emulated and the real GPU included, against the literal reference."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import log_softmax

from mphase_gpu.backends import requests as asks
from mphase_gpu.backends.groups import Ragged
from mphase_gpu.backends.loss import xlogx_table
from mphase_gpu.backends.numpy.bits import pack
from mphase_gpu.backends.records import FLOOR, PRIOR_BALLS, Chain, Emissions, Segmentation
from mphase_gpu.backends.requests import Segment
from mphase_gpu.method.hardware.choice import get_backend
from mphase_gpu.method.paper.hfs import dense_mask
from tests import reference

from .members import alone, balls_of, served

stretches = st.lists(st.tuples(st.booleans(), st.integers(1, 7)), min_size=1, max_size=10)
sequence = st.one_of(
    st.lists(st.booleans(), min_size=1, max_size=40),
    stretches.map(lambda runs: [event for event, length in runs for _ in range(length)]),
)
seeds = st.integers(0, 2**32)


def bursts(rng, n_balls, n_rows, length=60):
    rates = np.repeat(rng.choice([0.01, 0.1, 0.5, 0.95], (n_balls, n_rows // length + 1)), length, axis=1)
    return rng.random((n_balls, n_rows)) < rates[:, :n_rows]


def assert_same_search(backend, series):
    np.testing.assert_equal(*(served(each, *series) for each in (backend, get_backend("numpy"))))


@given(st.lists(sequence, min_size=1, max_size=3), st.sampled_from([0.0, 0.5, 2.0, 5.0]), st.integers(1, 5))
@example([[False] * 70], 2.0, 1)
@example([[True] * 70], 0.0, 1)
@example([[True] + [False] * 63 + [True]], 0.0, 1)
@example([[True], [False], [True] * 20 + [False] * 42 + [True] * 18], 0.0, 2)
@example([[True, True, False, False] * 6], 0.0, 1)
def test_hfs_finds_the_exhaustive_optimum(backend, sequences, penalty, min_run):
    events, bounds = np.concatenate(sequences).astype(bool), np.cumsum([0, *map(len, sequences)])
    found = Segmentation(*served(backend, Segment(pack(events[None]), bounds, penalty, min_run))[0])
    dense = dense_mask(np, found, np.arange(len(events)))[:, 0]
    ours = float(found.loss[0]), int(found.gap_threshold[0]), int(found.run_threshold[0]), dense.tolist()
    assert ours == reference.hfs(sequences, penalty, min_run)
    assert (int(found.dense_rows[0]), int(found.dense_events[0])) == (
        dense.sum(),
        np.concatenate(sequences)[dense].sum(),
    )


def test_hfs_agrees_on_several_long_series_of_unequal_length(backend):
    rng = np.random.default_rng(0)
    shapes = [
        (3, [0, 9, 1000, 2500], 2.0, 10),
        (3, [0, 1, 64, 700], 7.0, 2),
        (3, [0, 1, 2, 5], 2.0, 1),
        (3, [0, 64, 128, 1280], 1e9, 3),
    ]
    assert_same_search(backend, [Segment(pack(bursts(rng, v, b[-1])), np.array(b), *rest) for v, b, *rest in shapes])


def test_the_table_is_x_log_x_with_the_same_bits_on_a_gpu(cuda):
    table, x = cuda.xp.empty(5001), np.arange(5001)
    cuda._device.hfs.over_threads("tabulate", 5001, 5001, table)
    np.testing.assert_allclose(table.get(), x * np.log(np.maximum(x, 1)), rtol=1e-15)
    np.testing.assert_array_equal(table.get(), xlogx_table(5000)[:5001])


@given(seeds, st.integers(1, 400), st.integers(1, 4), st.floats(0.001, 0.999), st.sampled_from([0, 1, 6]))
def test_a_ball_is_every_row_within_its_radius(backend, seed, n_rows, n_dims, fraction, digits):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((n_dims, n_rows)).round(digits).astype(np.float32)
    centers = np.vstack([points[:, 0], rng.standard_normal((10, n_dims))]).astype(np.float32)
    size = max(1, int(fraction * n_rows))
    expected_radii, expected = reference.balls(points, centers, size)
    ((_, radii, bits),) = served(backend, balls_of(points, centers, size, is_single_fit=seed % 2 == 0))
    np.testing.assert_array_equal(radii, expected_radii)
    np.testing.assert_array_equal(bits, pack(expected))
    np.testing.assert_array_equal(served(backend, asks.Membership(points, centers, radii))[0][0], pack(expected))


def test_radii_are_exact_when_the_sampled_bracket_misses(monkeypatch):
    monkeypatch.setattr("mphase_gpu.backends.numba.paper.balls._SIGMAS", 0.0)
    points = np.random.default_rng(0).standard_t(2, (2, 20_000)).astype(np.float32)
    centers = points[:, :25].T.copy()
    ((_, radii, bits),) = served(get_backend("numba"), balls_of(points, centers, 2000))
    expected_radii, expected = reference.balls(points, centers, 2000)
    assert np.array_equal(radii, expected_radii) and np.array_equal(bits, pack(expected))


@given(seeds, st.integers(30, 400), st.sampled_from([0, 1, 6]))
def test_centres_in_one_column_move_as_the_references_do(seed, n_rows, digits):
    rng = np.random.default_rng(seed)
    points = rng.standard_t(3, (1, n_rows)).round(digits).astype(np.float32)
    request = balls_of(points, rng.permutation(np.unique(points))[:12, None], 5, 4)
    ((centers, radii, _),) = served(get_backend("numba"), request)
    ((expected_centers, expected_radii, _),) = served(get_backend("numpy"), request)
    np.testing.assert_allclose(centers, expected_centers, atol=1e-6)
    np.testing.assert_allclose(radii, expected_radii, atol=1e-5)


def test_centres_move_to_the_means_of_their_rows(backend):
    corners = np.array([[0, 0], [9, 0], [0, 9]], np.float32)
    clouds = corners[:, None] + np.random.default_rng(0).standard_normal((3, 50, 2)).astype(np.float32)
    points = clouds.reshape(-1, 2).T.copy()
    for is_single_fit in (False, True):
        moved = served(backend, balls_of(points, corners + 1, 9, 3, is_single_fit))[0][0]
        np.testing.assert_allclose(moved, clouds.mean(axis=1), atol=1e-5)


@given(seeds, st.integers(1, 300), st.integers(1, 4))
def test_a_kmeans_step_matches_the_full_matrix(backend, seed, n_rows, n_phases):
    rng = np.random.default_rng(seed)
    held = bursts(rng, 4, n_rows, 20)
    found = alone(Segment(pack(held), np.unique([0, n_rows // 2, n_rows]), 1.0, 2))
    dense = dense_mask(np, found, np.arange(n_rows))
    bases, jumps = rng.integers(-3, 4, (2, n_phases)), rng.integers(-3, 4, (2, n_phases, 4))
    labels = (bases[:, :, None] + jumps @ dense.T).argmin(axis=1).astype(np.int16)
    member = (labels[:, None] == np.arange(n_phases)[:, None]).astype(int)
    expected = list(map(list, zip(labels, member.sum(axis=2), member @ dense, member @ held.T, strict=True)))
    emissions = Emissions(found, pack(held), n_rows, alone(asks.Switches(found, n_rows)))
    np.testing.assert_equal(
        served(backend, *(asks.Assign(emissions, *each) for each in zip(bases, jumps, strict=True))), expected
    )
    np.testing.assert_equal(served(backend, asks.Contingency(pack(held), labels[1], n_phases, found)), expected[1:])
    seeded = served(backend, asks.SeedShares(found, np.arange(n_rows), overall := rng.random(4), 0.1))
    np.testing.assert_equal(seeded, [[overall + 0.1 * (dense - dense.mean(axis=0))]])


def test_ball_evidence_matches_the_full_matrix(backend):
    rng = np.random.default_rng(0)
    held, ratios, labels = (
        bursts(rng, 13, 333),
        rng.random((13, 3), np.float32),
        rng.integers(3, size=333, dtype=np.int16),
    )
    by_ball, by_phase = rng.random(13), rng.random(3)
    own = (labels == np.arange(3)[:, None]) * by_phase[:, None] * (by_ball @ held)
    for leaving_out, less in (((), 0), ((labels, by_ball, by_phase), own)):
        expected = np.log((np.maximum(ratios.T @ held - less, 0) + PRIOR_BALLS) / (held.sum(axis=0) + PRIOR_BALLS))
        np.testing.assert_allclose(
            served(backend, asks.BallEvidence(pack(held), 333, ratios, *leaving_out))[0][0], expected, atol=1e-5
        )


def test_counts_of_blocks_match_plain_sums(backend):
    held, sampled = bursts(np.random.default_rng(0), 3, 64 * 13 + 9), np.array([0, 5, 12])
    words, expected = held[:, : 64 * 13].reshape(3, 13, 64), []
    for size in (8, 16, 32, 64, 128, 256):
        spans = words[:, sampled] if size < 64 else held[:, None, : 64 * 13 // size * size]
        counts = spans.reshape(*spans.shape[:2], -1, size).sum(axis=3)
        a, b = counts[..., :-1], counts[..., 1:]
        expected.append([each.sum(axis=(1, 2)) for each in (a * b, a + b, counts, counts**2)])
    np.testing.assert_equal(
        served(backend, asks.CountBlocks(pack(held), 13, sampled, 3, 3)),
        [[np.pad(np.transpose(expected, (2, 0, 1)), ((0, 0), (0, asks.SCALES - 6), (0, 0)))]],
    )


@given(seeds, st.integers(1, 300), st.integers(2, 5), st.booleans())
def test_the_regressions_sums_match_plain_ones(backend, seed, n_rows, n_phases, with_balls):
    rng = np.random.default_rng(seed)
    points, balls = (rng.standard_normal((count, n_rows), np.float32) for count in (2, n_phases))
    center, axes = rng.random(2, np.float32), rng.standard_normal((3, 2), np.float32)
    coordinates = axes @ (points - center[:, None])
    pull = 1 / np.sqrt(1 + (coordinates[:2] ** 2).sum(axis=0))
    lines = np.vstack([np.ones(n_rows), pull, coordinates * pull, coordinates[0] * pull * pull])
    weights, targets = (
        np.vstack([np.zeros(6), 3 * rng.standard_normal((n_phases - 1, 6))]),
        rng.dirichlet(np.ones(n_phases), n_rows).T,
    )
    logits = weights @ lines + 0.7 * balls * with_balls
    log_fitted = log_softmax(logits, axis=0)
    errors = targets - np.exp(log_fitted)
    features = asks.Features(points, center, axes, np.array([[1, 2]]))
    model = asks.Logits(features, weights, balls if with_balls else Ragged.absent(np.array([n_rows]), n_phases), 0.7)
    (found,) = served(backend, asks.Regress(model, targets.astype(np.float32), True))
    sums = (
        np.exp(log_fitted).sum(axis=1),
        log_fitted @ targets.T,
        errors[1:] @ lines.T,
        (errors * balls).sum() * with_balls,
    )
    for ours, expected in (
        (served(backend, features)[0][0], lines),
        (served(backend, model)[0][0], logits),
        *zip(found, (log_fitted, *sums), strict=True),
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=3e-4)


@given(seeds, st.integers(1, 300), st.sampled_from([1, 2, 2, 3, 3, 5]), st.sampled_from([0, 0.02, 0.5]))
@example(0, 3000, 2, 0)
@example(0, 5000, 3, 0.001)
def test_the_scan_matches_the_plain_recursion(backend, seed, n_rows, n_phases, restarts):
    rng = np.random.default_rng(seed)
    logits, offsets = rng.uniform(-24, 0, (n_phases, n_rows)).astype(np.float32), rng.random(n_phases)
    tempered = 0.5 * (logits - offsets[:, None])
    evidence = np.maximum(np.exp(tempered - tempered.max(axis=0)), FLOOR)
    restart = (rng.random(n_rows) < restarts) | (np.arange(n_rows) == 0)
    transition = np.eye(n_phases) + 10 ** rng.uniform(-7, 0, (n_phases, n_phases))
    chain = Chain(transition / transition.sum(axis=1, keepdims=True), rng.dirichlet(np.ones(n_phases)))
    filtered, smoothed, pairs, log_likelihood = reference.forward_backward(evidence, restart, chain)
    request = asks.Smooth(logits, offsets, 0.5, np.append(np.flatnonzero(restart), n_rows), chain, np.ones_like(logits))
    (ours,) = served(backend, request)
    np.testing.assert_allclose(served(backend, asks.Filter(request))[0][0], filtered, atol=1e-5)
    np.testing.assert_allclose(ours[0], smoothed, atol=1e-5)
    sums = pairs, log_likelihood + tempered.max(axis=0).sum(), smoothed.sum(axis=1), n_rows * (n_phases - 1)
    for found, expected in zip(ours[1:], sums, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


@given(seeds, st.integers(1, 300), st.integers(0, 3))
def test_usable_rows_and_their_lags(backend, seed, n_rows, lags):
    rng = np.random.default_rng(seed)
    missing, values = rng.random(n_rows) < 0.1, rng.random((2, n_rows), np.float32)
    bounds = np.unique([0, rng.integers(n_rows), n_rows])
    rows = np.array(
        [
            row
            for row in range(n_rows)
            if row - bounds[bounds <= row][-1] >= lags and not missing[row - lags : row + 1].any()
        ],
        np.int64,
    )
    np.testing.assert_equal(
        served(backend, asks.FindUsable(missing, bounds, lags)), [[rows, np.searchsorted(rows, bounds)]]
    )
    embedded = np.vstack([values[:, rows - lag] for lag in range(lags, -1, -1)])
    np.testing.assert_equal(served(backend, asks.Take(values, rows, lags)), [[embedded]])
    np.testing.assert_equal(
        served(backend, asks.Expand(values[:, rows], rows, n_rows)), [[values * np.isin(range(n_rows), rows)]]
    )


@given(seeds, st.integers(1, 6))
def test_blanks_are_filled_as_the_reference_does(backend, seed, n_columns):
    rng, tables = np.random.default_rng(seed), []
    for n_rows in (300, 41):
        rows = rng.standard_t(4, (n_rows, n_columns)) @ rng.standard_normal((n_columns, n_columns)) + 100
        rows[:, 4:5], rows[7, 0] = 2.0, np.inf
        tables.append(np.where(rng.random(rows.shape) < 0.3, np.nan, rows))
    requests = [asks.Correlate(rows) for rows in tables]
    expected = served(get_backend("numpy"), *requests)
    for ours, theirs in zip(served(backend, *requests), expected, strict=True):
        np.testing.assert_allclose(np.vstack(ours), np.vstack(theirs), atol=1e-10)
    requests = [
        asks.Fill(rows, mean, spread, np.linalg.inv(correlation + 2 * np.eye(n_columns)))
        for rows, (mean, spread, correlation) in zip(tables, expected, strict=True)
    ]
    for (ours,), request in zip(served(backend, *requests), requests, strict=True):
        np.testing.assert_allclose(ours, served(get_backend("numpy"), request)[0][0], rtol=1e-11)
        is_filled = np.isfinite(request.rows).any(axis=1) & ~np.isinf(request.rows).any(axis=1)
        assert np.array_equal(np.isfinite(ours.reshape(-1, n_columns)).all(axis=1), is_filled)


def check_long_sums(backend):
    """Past 32,768 rows a GPU cuts a sum into tiles, and a shorter member has fewer."""
    rng = np.random.default_rng(0)
    labels = [rng.integers(2, size=n_rows, dtype=np.int16) for n_rows in (70_000, 300, 33_000)]
    for (_, sizes, pairs), own in zip(served(backend, *(asks.Start(own, 2, 1) for own in labels)), labels, strict=True):
        assert sizes.tolist() == np.bincount(own).tolist()
        assert pairs.ravel().tolist() == np.bincount(2 * own[:-1] + own[1:]).tolist()
    requests = [
        asks.Scatter(rng.random((1, len(own)), np.float32), None, own[None].astype(np.float32)) for own in labels
    ]
    for (found,), (points, _, weights) in zip(served(backend, *requests), requests, strict=True):
        whole = np.vstack([points, np.ones(points.shape)])
        np.testing.assert_allclose(found[0], whole * weights @ whole.T, rtol=1e-4)


def test_long_sums(backend):
    check_long_sums(backend)
