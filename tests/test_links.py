import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.batch import links
from mphase_gpu.batch.panel import Panel

from .conftest import mphase


def switching(rng, rows, length):
    return (np.cumsum(rng.random(rows) < 1 / length) + rng.integers(2)) % 2


def panel(lines, days, daily=False):
    times = pd.bdate_range("1990", periods=days) if daily else mp.datasets.minute_bars(days).index
    return Panel([f"S{number}" for number in range(len(lines))], times, np.array(lines, np.int8), np.ones(len(lines)))


def test_the_fourier_spread_is_that_of_all_shifts_by_whole_days():
    rng = np.random.default_rng(0)
    for days in (7, 8):
        grid, _ = links._by_day(panel([switching(rng, 390 * days, 100) for _ in range(3)], days))
        shifted = [np.einsum("ads,bds->ab", grid, np.roll(grid, shift, axis=1)) for shift in range(days)]
        np.testing.assert_allclose(links._shift_spread(grid)[0], np.mean(np.square(shifted), axis=0), rtol=1e-4)


@pytest.mark.parametrize(("days", "length"), [(5, 100), (20, 100), (60, 3000), (3000, 40), (3000, 500)])
def test_persistence_and_a_shared_daily_shape_are_no_link(days, length):
    rng, daily = np.random.default_rng(days), days > 1000
    rows = days * (1 if daily else 390)
    opening = np.zeros(rows, bool) if daily else np.arange(rows) % 390 < 90
    lines = [switching(rng, rows, length) | opening for _ in range(40)] + [np.zeros(rows)]
    assert len(links.find_links(panel(lines, days, daily)).edges) <= 1


def test_slow_daily_phases_are_linked_by_the_timing_of_their_switches():
    rng = np.random.default_rng(0)
    common = switching(rng, 5000, 150)
    lines = [
        common ^ (switching(rng, 5000, 30) & switching(rng, 5000, 30) & switching(rng, 5000, 30)) for _ in range(3)
    ]
    found = links.find_links(panel([*lines, switching(rng, 5000, 300)], 5000, daily=True))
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

    table = pd.read_parquet(out / "phases.parquet")
    assert (
        table["C"].isna().sum() == 360
        and table["C"].dropna().tolist() == pd.read_csv(out / "C/labels.csv")["phase"].tolist()
    )
    assert table.index.equals(mp.load(out / "A0/model.npz").labels_.index)
    np.testing.assert_allclose(
        pd.read_csv(out / "volatile_share.csv")["volatile_share"], table.astype(float).mean(axis=1), atol=1e-6
    )
