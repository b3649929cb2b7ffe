"""A program written against the first release: every function, argument, attribute, flag and column in its docs."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mphase_gpu as mp
from mphase_gpu.parallel.cluster import local_client
from tests.conftest import mphase

BARS = mp.datasets.minute_bars(days=5, random_state=0, phases=np.arange(1950) // 250 % 2)
X = mp.market.triplet(BARS, hours="auto", deseasonalize=False)
READING = ["--names", "time,open,high,low,close,volume,trades,phase", "--date", "2024-01-02", "--date-order", "ymd"]
READING += ["--decimal", ".", "--encoding", "utf-8", "--timezone", "America/New_York"]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BARS.to_csv("A.csv")


def test_the_decoder():
    defaults = {"n_phases": 2, "n_balls": 100, "ball_fraction": 0.1, "centers": None, "penalty": "aic"}
    defaults |= {"min_run": "auto", "weighting": "entropy", "learning_rate": 0.5, "lags": 0, "shuffle_window": 30}
    defaults |= {"refine": True, "standardize": True, "backend": "auto", "random_state": 0}
    assert defaults.items() <= mp.PhaseDecoder().get_params().items()
    model = clone(mp.PhaseDecoder(**defaults)).fit(X, lengths=[900, 900])
    assert model.labels_.index.equals(X.index) and model.probabilities_.shape == (1800, model.n_phases_) == (1800, 2)
    assert list(model.segments_) == ["start", "stop", "phase", "rows", "first", "last"]
    assert set(model.phase_scores_) == {1, 2} and model.converged_ and model.min_run_ > 0 and model.backend_ != "auto"
    assert model.ball_centers_.shape == (100, 3) and model.ball_radii_.shape == model.ball_weights_.shape == (100,)
    assert model.emission_matrix().shape == (1800, 100)
    assert model.predict(X, lengths=[900, 900]).equals(model.labels_)
    assert model.predict_proba(X, lengths=[1800]).shape == model.stream().update(X).shape == (1800, 2)
    assert model.predict_online(X, lengths=[1800]).shape == (1800,)
    model.save("model.npz")
    for copy in (mp.load("model.npz"), pickle.loads(pickle.dumps(model))):
        assert copy.labels_.equals(model.labels_)
    assert len(make_pipeline(StandardScaler(), mp.PhaseDecoder()).fit(X).predict(X)) == 1800


@pytest.mark.parametrize(
    "options",
    [
        *({"weighting": rule, "refine": False} for rule in ("delta", "nmi", "fwsa", "none")),
        *({"penalty": penalty, "min_run": 8} for penalty in ("bic", 3.0)),
        *({"backend": name, "standardize": False} for name in ("numba", "numpy")),
        {"n_phases": "auto"},
        {"lags": 1, "centers": np.tile(X[:40], 2)},
    ],
)
def test_the_decoders_other_values(options):
    assert mp.PhaseDecoder(**options).fit(X.to_numpy().tolist()).n_phases_ > 1


def test_the_functions():
    found = mp.hfs(mp.excursions(X["return"], lower=0.05, upper=0.95), penalty="aic", min_run=10)
    assert len(found.dense) == 1800 and found.loss > 0 and found.rates[0] < found.rates[1]
    assert found.gap_threshold > 0 and found.run_threshold >= 10
    test = mp.phase_test(X, lags=0, lengths=None, n_permutations=19, block=1, backend="auto", random_state=0)
    assert test.statistic > 0 and test.pvalue == 0.05
    with local_client(1, on_gpus=False) as client:
        for given in (None, client):
            models = mp.decode_many(series={"a": X, "bad": [1]}, model=mp.PhaseDecoder(), client=given)
            assert isinstance(models, dict) and list(models) == ["a"] and list(models.errors) == ["bad"]


def test_the_market_module():
    options = {"symbol": None, "names": READING[1], "date": "2024-01-02", "date_order": "ymd", "decimal": "."}
    bars = mp.market.read_bars("A.csv", **options, encoding="utf-8", timezone="America/New_York")
    assert list(bars) == ["open", "high", "low", "close", "volume", "trades"] and isinstance(bars.attrs["notes"], list)
    assert list(X) == ["return", "volume", "trades"] and np.allclose(mp.market.triplet(bars), X)
    assert mp.market.returns({"a": bars, "b": bars}, hours="all", deseasonalize=True).shape == (1950, 2)
    labels = BARS["phase"][X.index]
    assert mp.market.tail_delta(X, labels, z=(1, 2, 3)).shape == (3, 3)
    columns = {"share", "segments", "mean_duration", "to_0", "mean_volume", "std_return", "corr_return_volume"}
    assert columns <= set(mp.market.phase_summary(X, labels))


def test_the_plots():
    model = mp.PhaseDecoder().fit(X)
    labels = model.labels_
    for draw in (
        lambda ax: mp.plot.series(X, labels, ax=ax),
        lambda ax: mp.plot.probabilities(model, ax=ax),
        lambda ax: mp.plot.emission(model, ax=ax),
        lambda ax: mp.plot.balls(model, X, top=8, columns=(0, 1), ax=ax),
        lambda ax: mp.plot.tail_delta(X, labels, ax=ax),
        lambda ax: mp.plot.waiting_times(mp.excursions(X["return"]), labels, ax=ax),
    ):
        ax = pyplot.subplots()[1]
        assert draw(ax) is ax and ax.has_data()
    for draw in (mp.plot.scatter, mp.plot.densities):
        assert len(draw(X, labels, axes=pyplot.subplots(1, 3)[1])) == 3
    pyplot.close("all")


def test_the_datasets():
    assert len(mp.datasets.SCENARIOS) >= 18 and mp.datasets.settings("ar2") == {"n_phases": 2, "lags": 2}
    rows, truth = mp.datasets.make("case1", random_state=0)
    assert len(rows) == len(truth) and mp.datasets.accuracy(truth, 1 - truth) == 1


def test_import_paths():
    from mphase_gpu.batch.many import decode_many
    from mphase_gpu.decoder import PhaseDecoder

    from mphase_gpu.market import read_bars
    from mphase_gpu.plot import series

    assert [decode_many, PhaseDecoder, read_bars, series] == [
        mp.decode_many,
        mp.PhaseDecoder,
        mp.market.read_bars,
        mp.plot.series,
    ]


def ran(*arguments):
    result = mphase(*arguments)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


def header(path):
    return list(pd.read_csv(path))


def test_the_command_and_its_folder():
    pd.concat({"A": BARS, "B": BARS * 2}, names=["symbol"]).to_csv("long.csv")
    decoder = ["--phases", 2, "--lags", 0, "--refine", "--balls", 50, "--ball-fraction", 0.1, "--penalty", "aic"]
    decoder += ["--min-run", "auto", "--weighting", "entropy", "--learning-rate", 0.5, "--shuffle-window", 30]
    decoder += ["--standardize", "--seed", 1, "--backend", "auto", "--workers", 1]
    features = ["--hours", "09:30-16:00", "--resample", "2min", "--deseasonalize"]
    result = ran("decode", "long.csv", "--out", "out", *decoder, *features, "--pages", "--json")
    assert {"out", "failed", "warnings", "stocks"} <= set(result) and len(result["stocks"]) == 2
    summary = ["name", "status", "error", "rows", "rows_dropped", "columns", "phases", "switches", "volatile_share"]
    summary += ["last_phase", "first_time", "last_time", "group", "warnings", "backend", "folder", "input"]
    assert header("out/summary.csv")[: len(summary)] == summary
    assert set(summary) - {"group", "input"} <= set(result["stocks"][0])
    assert header("out/A/labels.csv") == ["time", "phase", "probability_0", "probability_1"]
    assert header("out/A/segments.csv") == ["start", "stop", "phase", "rows", "first", "last"]
    assert {"phase", "share", "std_return", "mean_volume", "mean_trades"} <= set(header("out/A/by_phase.csv"))
    assert header("out/A/tail_delta.csv") == ["column", "z1", "z2", "z3"]
    assert header("out/links.csv")[:6] == ["stock_a", "stock_b", "correlation", "leader", "lag_rows", "p_adjusted"]
    assert header("out/volatile_share.csv") == ["time", "volatile_share", "stocks"]
    assert list(pd.read_parquet("out/phases.parquet")) == ["A", "B"]
    record, run = (json.loads(Path("out", name).read_text()) for name in ("A/result.json", "run.json"))
    assert {"format_version", "input", "settings", "findings", "notes", "warnings"} <= set(record)
    assert {"format_version", "settings"} <= set(run)
    assert all(Path("out", name).exists() for name in ("index.html", "A/report.html", "A/model.npz"))

    other = ["--no-refine", "--no-standardize", "--no-pages", "--overwrite", "--joint"]
    assert "1 decoded" in ran("decode", "long.csv", "--out", "out", *other) and Path("out/joint/labels.csv").exists()
    assert "1 decoded" in ran("decode", "A.csv", "--out", "own", "--columns", "volume,trades", "--no-pages", *READING)
    assert "1 decoded" in ran("decode", "long.csv", "--out", "one", "--symbol", "B", "--no-pages")
    assert mphase("decode", "A.csv", "--out", "none", "--scheduler", "no-such-protocol://x").exit_code == 2

    assert ran("predict", "out/A/model.npz", "long.csv", "--symbol", "A", "--online").startswith("time,phase,")
    flags = ["--out", "new.csv", "--overwrite", "--backend", "numpy", "--json"]
    assert ran("predict", "out/A", "A.csv", *READING, *flags)["rows"] == len(pd.read_csv("new.csv")) == 975
    assert ran("doctor", "--rows", 300, "--json")["backends"]["numpy"] == "works"
    assert ran("demo", "--out", "demo", "--backend", "auto", "--json")["failed"] == 0
