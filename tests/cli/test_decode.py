"""``mphase decode`` and ``mphase demo``."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.conftest import ROOT, mphase
from tests.decoding import BARS, decode

pytestmark = pytest.mark.usefixtures("beside_acme")
DAILY_SPY = ROOT.parent / "shared/data/vendor/yahoo_SPY_daily.csv"


def test_demo_writes_an_offline_page_that_leads_with_the_finding(tmp_path):
    result = mphase("demo")
    assert result.exit_code == 0 and float(re.search(r"([\d.]+)% of the labels are right", result.stdout)[1]) > 97
    page = (tmp_path / "mphase-demo/demo/report.html").read_text()
    assert page.index("Now in phase") < page.index("Forecast: ") < page.index('id="chart"') < page.index("p = 0.03")
    assert page.count('class="plot"') == 8 and not re.search(r'(src|href)="(?!data:)', page)
    assert "skipped" in mphase("demo").stdout


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (
            ("--no-refine", "--penalty", "3.5", "--seed", 4),
            {"refine": False, "penalty": 3.5, "random_state": 4},
        ),
    ],
)
def test_the_command_gives_what_python_gives(flags, options):
    result = decode("ACME.csv", *flags)
    assert "10:00-16:00" in result.stdout and "240 dropped" in result.stdout
    expected, written = (
        mp.PhaseDecoder(**options).fit(mp.market.triplet(BARS)),
        pd.read_csv("out/ACME/labels.csv"),
    )
    assert list(written) == ["time", "phase", "probability_0", "probability_1"]
    assert written["time"][0] == "2024-01-02 10:00:00-05:00" and np.array_equal(written["phase"], expected.labels_)
    assert pd.read_csv("out/ACME/segments.csv")["stop"].tolist() == expected.segments_["stop"].tolist()
    assert mp.load("out/ACME/model.npz").get_params() == expected.get_params()
    assert pd.read_csv("out/summary.csv").loc[0, ["name", "status", "rows"]].tolist() == ["ACME", "ok", 2880]


@pytest.mark.parametrize(
    ("flags", "rows", "columns"),
    [
        (["--hours", "all"], 3120, "return volume trades"),
        (["--hours", "15:00-16:00", "--timezone", "Europe/London", "--columns", "return"], 480, "return"),
        (["--resample", "5min"], 576, "return volume trades"),
        (["--columns", "Volume,trades"], 3120, "Volume trades"),
    ],
)
def test_feature_flags(flags, rows, columns):
    (stock,) = json.loads(decode("ACME.csv", "--json", *flags).stdout)["stocks"]
    assert (stock["rows"], stock["columns"]) == (rows, columns)


def test_any_numeric_table_with_blanks(tmp_path):
    rows, truth = mp.datasets.make("case2")
    rows[7, 0] = np.nan
    pd.DataFrame({"t": range(len(rows)), "x": rows[:, 0], "note": "text", "y": rows[:, 1]}).to_csv(
        "table.csv", index=False
    )
    decode("table.csv", "--columns", "x,y", "--pages")
    labels = pd.read_csv("out/table/labels.csv")["phase"]
    assert labels[7] == -1 and mp.datasets.accuracy(truth, labels) > 0.98


def test_warnings_about_levels_and_the_clock():
    assert "price levels" in decode("ACME.csv", "--columns", "close").stdout
    mp.datasets.minute_bars(20, phases=np.tile(np.arange(390) < 120, 20).astype(int)).to_csv("clock.csv")
    assert "follow the time of day" in decode("clock.csv", "--overwrite", "--no-deseasonalize").stdout
    assert "Warning" not in decode("ACME.csv", "--overwrite", "--deseasonalize").stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["absent.csv"], 2, "No such file"),
        (["ACME.csv", "--phases", "lots"], 2, "n_phases must be"),
        (["ACME.csv", "--hours", "noon"], 2, "hours must be"),
        (["ACME.csv", "--timezone", "Mars/Olympus"], 2, "timezone must be"),
        (["ACME.csv", "--resample", "soon"], 2, "resample must be"),
        (["ACME.csv", "--backend", "tpu"], 2, "backend must be"),
        (["ACME.csv", "--hours", "01:00-02:00"], 1, "No row lies within"),
        (["ACME.csv", "--columns", "spread"], 1, "no column 'spread'"),
        (["ACME.csv", "--resample", "1D"], 1, "Too few rows"),
    ],
)
def test_a_mistake_is_one_line_and_an_exit_code(arguments, code, message):
    assert message in decode(*arguments, code=code).stderr


def test_text_from_a_file_never_becomes_markup_a_formula_or_a_path(tmp_path):
    symbols = ["<script>alert(1)</script>", "=1+1", "../x", "BRK/B", "BRK_B", "brk_b", "summary.csv", "$a_{$"]
    pd.concat(dict.fromkeys(symbols, BARS[:1560]), names=["symbol"]).to_csv("long.csv")
    decode("long.csv")
    summary = pd.read_csv("out/summary.csv")
    assert sorted(summary["name"]) == sorted(name.replace("=", "'=") for name in symbols)
    assert len({path.parent.name.casefold() for path in tmp_path.glob("out/*/labels.csv")}) == len(symbols)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ACME.csv", "long.csv", "out"]
    assert not any(
        re.search(r'(?m)(^|,)"?=', path.read_text()) for path in tmp_path.glob("out/**/*.csv") if path.is_file()
    )
    index = (tmp_path / "out/index.html").read_text()
    decode("long.csv", "--joint", "--overwrite", "--pages")
    for page in (index, (tmp_path / "out/joint/report.html").read_text()):
        assert "&lt;script&gt;alert" in page and "<script>alert" not in page


@pytest.mark.skipif(not DAILY_SPY.exists(), reason="the vendors' files are not part of the project")
def test_autumn_2008_is_volatile_and_2017_calm():
    decode(DAILY_SPY)
    labels = pd.read_csv("out/yahoo_SPY_daily/labels.csv", index_col="time", parse_dates=True)["phase"]
    assert labels["2008-09-15":"2008-12-15"].all() and labels["2017"].mean() < 0.02
