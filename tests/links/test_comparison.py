import io
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.links import days as by_days
from mphase_gpu.links.aligned import Aligned, Spool, align
from mphase_gpu.links.comparison import _strongest_lag, compare
from mphase_gpu.links.finding import _line
from tests.conftest import mphase


def switching(rng, rows, length):
    return (np.cumsum(rng.random(rows) < 1 / length) + rng.integers(2)) % 2


def panel(lines, days, daily=False):
    times = pd.bdate_range("1990", periods=days) if daily else mp.datasets.minute_bars(days).index
    made = Aligned([f"S{number}" for number in range(len(lines))], times, Spool(io.BytesIO()))
    for name, line in zip(made.names, lines, strict=True):
        made.spool.put(name, line)
    return made


def test_the_fourier_spread_is_that_of_all_shifts_by_whole_days():
    rng = np.random.default_rng(0)
    for days in (7, 8):
        three = panel([switching(rng, 390 * days, 100) for _ in range(3)], days)
        grid = by_days.by_day(three, three.volatile).grid
        shifted = [np.einsum("ads,bds->ab", grid, np.roll(grid, shift, axis=1)) for shift in range(days)]
        filtered = grid.copy()
        ((mean_square, _),) = by_days.filter_and_shift(filtered, np.ones(days // 2 + 1))
        np.testing.assert_allclose(mean_square, np.mean(np.square(shifted), axis=0), rtol=1e-4)
        np.testing.assert_allclose(filtered, grid, atol=1e-6)


@pytest.mark.parametrize("tile", [np.s_[0:3, 0:3], np.s_[0:3, 3:5]])
def test_the_strongest_lag_is_that_of_a_plain_search(tile):
    flat = np.random.default_rng(0).normal(size=(5, 70)).astype(np.float32)
    _, best, best_lag, _ = _strongest_lag(flat, tile, [0, 1, 4], np.array([0, 20, 40, 50, 60, 70]))
    for row, column in np.ndindex(best.shape):
        a, b = flat[tile[0]][row], flat[tile[1]][column]
        sums = {lag: a[: 70 - lag] @ b[lag:] if lag >= 0 else a[-lag:] @ b[:lag] for lag in (0, 1, -1, 4, -4)}
        assert best_lag[row, column] == (lag := max(sums, key=lambda lag: abs(sums[lag])))
        assert best[row, column] == pytest.approx(sums[lag], rel=1e-4)


def test_links_depend_on_neither_tiles_nor_threads(monkeypatch):
    rng, rows = np.random.default_rng(0), 30 * 390
    sectors = [switching(rng, rows + 20, 150) for _ in range(3)]
    lines = [sectors[stock % 3][20 * (stock in (1, 9)) :][:rows] ^ (rng.random(rows) < 0.1) for stock in range(11)]
    whole = compare(panel(lines, 30))
    assert whole.groups == [1, 2, 3] * 3 + [1, 2] and set(whole.edges["leader"]) == {"", "S1", "S9"}
    monkeypatch.setattr(by_days, "_TILE_STOCKS", 4)
    with ThreadPoolExecutor(3) as pool:
        tiled = compare(panel(lines, 30), pool.map)
    assert tiled.edges.to_csv() == whole.edges.to_csv() and tiled.closest.to_csv() == whole.closest.to_csv()


@pytest.mark.parametrize(("days", "length"), [(5, 100), (20, 100), (60, 3000), (3000, 40), (3000, 500)])
def test_persistence_and_a_shared_daily_shape_are_no_link(days, length):
    rng, daily = np.random.default_rng(days), days > 1000
    rows = days * (1 if daily else 390)
    opening = np.zeros(rows, bool) if daily else np.arange(rows) % 390 < 90
    lines = [switching(rng, rows, length) | opening for _ in range(40)] + [np.zeros(rows)]
    assert len(compare(panel(lines, days, daily)).edges) <= 1


def test_slow_daily_phases_are_linked_by_the_timing_of_their_switches():
    rng = np.random.default_rng(0)
    common = switching(rng, 5000, 150)
    lines = [
        common ^ (switching(rng, 5000, 30) & switching(rng, 5000, 30) & switching(rng, 5000, 30)) for _ in range(3)
    ]
    found = compare(panel([*lines, switching(rng, 5000, 300)], 5000, daily=True))
    assert found.groups == [1, 1, 1, None]


def test_the_command_recovers_planted_sectors_and_their_leader(tmp_path):
    rng, rows, phases = np.random.default_rng(0), 40 * 390, {}
    for sector in "AB":
        common = switching(rng, rows + 12, 200)
        phases |= {f"{sector}{number}": common[:rows] for number in (1, 2)} | {f"{sector}0": common[12:]}
    phases |= {name: switching(rng, rows, 200) for name in ("A9", "C")}
    for seed, (name, planted) in enumerate(phases.items()):
        mp.datasets.minute_bars(40, seed, phases=planted)[390 * (name == "C") :].to_parquet(
            tmp_path / f"{name}.parquet"
        )
    out = tmp_path / "out"
    assert mphase("decode", tmp_path, "--out", out, "--no-pages").exit_code == 0

    edges = pd.read_csv(out / "links.csv", keep_default_na=False).set_index(["stock_a", "stock_b"])
    expected = {
        (f"{s}{a}", f"{s}{b}"): ("" if a else f"{s}0", 0 if a else 12)
        for s in "AB"
        for a, b in ((0, 1), (0, 2), (1, 2))
    }
    assert {pair: (edge.leader, edge.lag_rows) for pair, edge in edges.iterrows()} == expected
    assert pd.read_csv(out / "summary.csv")["group"].fillna(0).tolist() == [1, 1, 1, 0, 2, 2, 2, 0]
    page = (out / "index.html").read_text()
    assert all(f"<td>{s}0, ahead of 2</td><td>{s}0, {s}1, {s}2</td>" in page for s in "AB")

    table = pd.read_parquet(out / "phases.parquet")
    assert (
        table["C"].isna().sum() == 360
        and table["C"].dropna().tolist() == pd.read_csv(out / "C/labels.csv")["phase"].tolist()
    )
    assert table.index.equals(mp.load(out / "A0/model.npz").labels_.index)
    np.testing.assert_allclose(
        pd.read_csv(out / "volatile_share.csv")["volatile_share"], table.astype(float).mean(axis=1), atol=1e-6
    )


def test_aligning_holds_no_stock_in_memory(tmp_path):
    features = mp.market.triplet(mp.datasets.minute_bars(50))
    mp.PhaseDecoder().fit(features).save(tmp_path / "model.npz")

    def peak(stocks):
        with (tmp_path / "scratch").open("w+b") as scratch:
            tracemalloc.start()
            align(range(stocks), lambda name: _line(name, mp.load(tmp_path / "model.npz")), scratch)[
                0
            ].volatile_share.sum()
            try:
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    assert peak(210) - peak(10) < 200 * len(features) / 4


def test_a_stock_on_another_kind_of_clock_is_named_and_left_out(tmp_path):
    for seed, name in enumerate(["=A", "time", "time_", "naive"]):
        bars = mp.datasets.minute_bars(20, seed, phases=switching(np.random.default_rng(0), 20 * 390, 100))
        (bars.tz_localize(None) if name == "naive" else bars).to_parquet(tmp_path / f"{name}.parquet")
    result = mphase("decode", tmp_path, "--out", tmp_path / "out", "--no-pages")
    assert result.exit_code == 0
    for text in (result.stderr, (tmp_path / "out/index.html").read_text()):
        assert "for having times with no zone where they have times with a zone: naive. See --timezone." in text
    assert list(pd.read_parquet(tmp_path / "out/phases.parquet")) == ["=A", "time", "time_"]
    assert sorted(pd.read_csv(tmp_path / "out/links.csv")["stock_a"]) == ["'=A", "'=A", "time"]
