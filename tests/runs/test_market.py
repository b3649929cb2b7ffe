"""A whole market from Python."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

import mphase_gpu as mp
from tests.conftest import ROOT, mphase
from tests.markets import daily_bars

BARS = {name: daily_bars(700, seed).round(4) for seed, name in enumerate(["C", "LOW", "OPEN"])}
BARS |= {"LOW": BARS["LOW"][200:], "OPEN": BARS["OPEN"][:650].drop(BARS["OPEN"].index[5:600:30])}
WIDE = pd.DataFrame({name: bars["close"] for name, bars in BARS.items()})
LONG = pd.concat(BARS, names=["ticker"]).reset_index()
QUICK = {"columns": "return", "balls": 12}
pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")


@pytest.fixture(scope="module")
def market():
    return mp.decode_market(WIDE, **QUICK)


def test_no_stock_loses_rows_to_another(market):
    assert list(market.today) == ["time", "phase", "probability", "since", "known_since", "volatility", "value_at_risk"]
    for name, bars in BARS.items():
        alone = mp.PhaseDecoder(n_balls=12).fit(mp.market.returns(bars))
        assert (
            market.phases[name].dropna().to_dict() == alone.labels_.to_dict() == market.models[name].labels_.to_dict()
        )
        np.testing.assert_allclose(market.volatile[name].dropna(), alone.probabilities_[1], atol=1e-6)
        now, last = market.today.loc[name], alone.segments_.iloc[-1]
        assert (now["time"], now["phase"], now["since"]) == (last["last"], last["phase"], last["first"])
        assert now["volatility"] == pytest.approx(mp.market.risk(bars[["close"]])["volatility"].iloc[-1], rel=0.02)
    assert market.errors == {} and "3 stocks" in repr(market) and "LOW" in market._repr_html_()
    assert (
        "mean stay" in market.models["C"]._repr_html_()
        and "mean stay" in market.models["C"]._repr_mimebundle_()["text/html"]
    )


@pytest.mark.parametrize(
    "prices",
    [
        BARS,
        {name: pl.from_pandas(bars.reset_index()) for name, bars in BARS.items()},
        LONG,
        LONG.set_index(["time", "ticker"]),
        pl.from_pandas(LONG),
        pl.from_pandas(WIDE.reset_index()),
        pd.concat(BARS, axis=1, sort=True),
        pd.concat(BARS, axis=1, sort=True).swaplevel(axis=1).rename(columns=str.title, level=0),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same(market, prices):
    pd.testing.assert_frame_equal(mp.decode_market(prices, **QUICK).phases, market.phases)


def test_numbers_stay_names_and_a_bad_stock_fails_alone():
    with pytest.warns(UserWarning, match="market.errors says why"):
        found = mp.decode_market({7203: WIDE["C"], 6758: WIDE["C"][:9], "text": "absent.csv"}, **QUICK)
    assert list(found.phases) == list(found.models) == [7203] and set(found.errors) == {6758, "text"}
    with pytest.raises(TypeError, match="no option 'colour'"):
        mp.decode_market(WIDE, colour=1)
    with pytest.raises(TypeError, match="prices must be"):
        mp.decode_market(np.ones((9, 9)))


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_python_and_the_command_update_each_others_folders(tmp_path, form):
    first, done = WIDE[:600], []
    market = mp.decode_market(
        first, out=tmp_path / "out", format=form, pages=False, progress=lambda *count: done.append(count), **QUICK
    )
    market.save(tmp_path / "copy")
    assert done[-1] == (3, 3) and (tmp_path / f"out/C/labels.{form}").exists()
    changes = pd.concat([market.update(WIDE[600:601]), market.update(WIDE[601:])])
    WIDE[590:].rename(columns={"OPEN": "x"})[["C", "LOW"]].to_csv(tmp_path / "tonight.csv")
    told = json.loads(mphase("update", tmp_path / "tonight.csv", "--out", tmp_path / "copy", "--json").stdout)[
        "changes"
    ]
    assert len(told) == (changes["stock"] != "OPEN").sum() > 0 and changes["time"].min() >= WIDE.index[600]
    for other in (mp.open_market(tmp_path / "copy"), pickle.loads(pickle.dumps(market))):
        pd.testing.assert_frame_equal(other.volatile[["C", "LOW"]], market.volatile[["C", "LOW"]], atol=1e-6)
    assert market.today["time"]["C"] == WIDE.index[-1] and len(market.update(WIDE, refit=True).columns) == 5
    assert len(market.models["C"].labels_) == 699 and mphase("report", tmp_path / "out", "C").exit_code == 0
    assert mphase("predict", tmp_path / "out/C", tmp_path / "tonight.csv", "--symbol", "C").exit_code == 0
    with pytest.raises(FileExistsError):
        market.save(tmp_path / "copy")


def test_a_packed_stock_year_is_small_and_says_what_it_needs(tmp_path):
    mp.decode_market({"A": mp.datasets.minute_bars(252)}, out=tmp_path, format="parquet", pages=False)
    assert sum(path.stat().st_size for path in (tmp_path / "A").iterdir()) < 2.5e6
    (tmp_path / "A/labels.parquet").unlink()
    with pytest.raises(ValueError, match="keeps its labels in"):
        mp.load(tmp_path / "A/model.npz")


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_earlier_folders_open(tmp_path, release):
    market = mp.open_market(shutil.copytree(ROOT / "tests/promises" / release / "market", tmp_path / "out"))
    assert market.phases["A"].tolist() == pd.read_csv(tmp_path / "out/A/labels.csv")["phase"].tolist()
    assert (
        market.today["phase"].tolist() == market.phases.iloc[-1].tolist()
        and len(market.groups) == 3
        and "leader" in market.links
    )
    market.report(tmp_path / "page.html")
    assert "The market on" in (tmp_path / "page.html").read_text()


def test_walking_a_market_forward(market):
    online = market.walk_forward(window=300, step=150)
    alone = mp.walk_forward(mp.market.returns(BARS["LOW"]), mp.PhaseDecoder(n_balls=12), window=300, step=150)
    np.testing.assert_allclose(online["LOW"].dropna(), alone[1].dropna())
    assert online.index.equals(market.phases.index)


def test_groups_and_links_come_from_the_returns_beyond_the_market():
    rng, sector = np.random.default_rng(0), np.arange(24) % 4
    size = 0.01 * (1 + 1.5 * (np.cumsum(rng.random(2500) < 0.02) % 2))[:, None]
    moves = size * (rng.standard_normal((2500, 1)) + rng.standard_normal((2500, 24)))
    alone = mp.decode_market(
        pd.DataFrame(50 * np.exp(moves.cumsum(axis=0)), pd.bdate_range("2010", periods=2500)), balls=12
    )
    assert alone.groups.isna().all() and len(alone.links) < 3
    moves += 0.6 * size * rng.standard_normal((2500, 4))[:, sector]
    moves[rng.integers(2500, size=24), np.arange(24)] = np.log(0.1)
    found = mp.decode_market(
        pd.DataFrame(50 * np.exp(moves.cumsum(axis=0)), pd.bdate_range("2010", periods=2500)), balls=12
    )
    assert adjusted_rand_score(sector, found.groups.sort_index()) == 1 and 55 <= len(found.links) <= 60
    assert (found.links["stock_a"] % 4 == found.links["stock_b"] % 4).all() and set(found.links["leader"]) == {""}
