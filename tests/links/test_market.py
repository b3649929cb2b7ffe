import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import mphase_gpu as mp
from mphase_gpu.links.comparison import _adjusted, compare
from tests.conftest import ROOT, mphase

from .test_comparison import panel, switching

REAL = ROOT.parent / "shared/data/multi/daily_20_stocks.csv"


def test_the_adjustment_needs_only_the_tests_that_may_pass():
    p = np.random.default_rng(0).random(300) ** 4
    expected, small = false_discovery_control(p), p <= 0.05
    adjusted = _adjusted(p[small], len(p))
    np.testing.assert_allclose(adjusted[adjusted <= 0.05], expected[expected <= 0.05])


def market(sector_share):
    rng, rows = np.random.default_rng(0), 200 * 390
    common, *sectors = (switching(rng, rows, 100) for _ in range(4))
    lines = []
    for stock in range(12):
        draws = np.repeat(rng.random(rows // 60), 60)
        own = np.where(draws < 0.4 + sector_share, sectors[stock % 3], switching(rng, rows, 100))
        lines.append(np.where(draws < 0.4, common, own))
    return compare(panel(lines, 200))


def test_sectors_show_beyond_a_market_that_links_every_pair():
    found = market(0.45)
    assert len(found.edges) == 66 and found.groups == [1, 2, 3] * 4


def test_a_market_alone_makes_no_group():
    found = market(0)
    assert len(found.edges) == 66 and not any(found.groups) and found.edges["beyond_market"].max() < 0.1


def test_find_links_gives_the_table_of_the_command(tmp_path):
    phases = switching(np.random.default_rng(0), 20 * 390, 100)
    bars = {f"S{seed}": mp.datasets.minute_bars(20, seed, phases=phases if seed < 3 else None) for seed in range(6)}
    for name, frame in bars.items():
        frame.to_parquet(tmp_path / f"{name}.parquet")
    mphase("decode", tmp_path, "--out", tmp_path / "out", "--no-pages", "--no-deseasonalize")
    links = mp.find_links({name: mp.PhaseDecoder().fit(mp.market.triplet(frame)) for name, frame in bars.items()})
    assert len(links) >= 3 and links.to_csv(index=False) == (tmp_path / "out/links.csv").read_text()
    assert [links.attrs["groups"][f"S{seed}"] for seed in range(3)] == [1, 1, 1]


def test_find_links_takes_arrays_and_refuses_what_it_cannot_align():
    X = mp.datasets.make("case2")[0]
    model = mp.PhaseDecoder().fit(np.asarray(X))
    assert list(mp.find_links({1: model, (2, 3): model}))[-1] == "beyond_market"
    named = mp.PhaseDecoder().fit(pd.DataFrame(np.asarray(X)).rename(index=str))
    with pytest.raises(ValueError, match="b: to be aligned"):
        mp.find_links({"a": model, "b": named})
    with pytest.raises(TypeError, match="mapping"):
        mp.find_links([model, model])


@pytest.mark.skipif(not REAL.exists(), reason="needs real prices")
def test_real_stocks_are_linked_and_shifted_ones_are_not():
    prices, rng = pd.read_csv(REAL, index_col=0, parse_dates=True), np.random.default_rng(0)
    returns = {name: np.log(prices[name].dropna()).diff().dropna() for name in prices}
    links = mp.find_links(mp.decode_many(returns))
    strongest = links.nlargest(5, "beyond_market")
    assert len(links) >= 80 and {"BAC", "JPM"} in map(set, zip(strongest.stock_a, strongest.stock_b, strict=True))
    shifted = {name: pd.Series(np.roll(own, rng.integers(len(own))), own.index) for name, own in returns.items()}
    assert len(mp.find_links(mp.decode_many(shifted))) <= 3
