"""Stores, unknown names, odd times, odd rows and containers: each is read right, or refused by its cause."""

import gzip
import json
import sqlite3

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from mphase_gpu.market import read_bars
from mphase_gpu.market.recipe import Recipe
from mphase_gpu.runs.inputs import inputs_of, list_files
from tests.conftest import mphase, python

from .made_up import FIELDS, assert_bars, bars, session

BARS, OTHER = bars(), bars(seed=1)
LONG = pd.concat([BARS.assign(ticker="000001"), OTHER.assign(ticker="B/C")]).reset_index()
MINUTES = bars(session(["2023-03-14"], "09:30", "11:30", "1min"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bars.csv"


@pytest.mark.parametrize(
    "keys", [["ticker"], ["ticker", "month"], ["month", "ticker"], ["date"], ["date", "ticker"], ["asset"]]
)
@pytest.mark.parametrize("writer", ["pandas", "polars"])
@pytest.mark.slow
def test_a_partitioned_store_needs_no_flag(tmp_path, keys, writer):
    table = LONG.assign(month=LONG["time"].dt.month, date=LONG["time"].dt.date)
    table = table.drop(columns=["time" if "date" in keys else "date"]).rename(
        columns={"ticker": "asset"} if keys == ["asset"] else {}
    )
    if writer == "pandas":
        table.to_parquet(tmp_path / "store", partition_cols=keys, index=False)
    else:
        pl.from_pandas(table).write_parquet(tmp_path / "store", partition_by=keys)
    assert_bars(tmp_path / "store", BARS, symbol="000001")
    result = json.loads(mphase("decode", tmp_path / "store", "--out", tmp_path / "out", "--no-pages", "--json").stdout)
    assert {stock["name"]: stock["rows"] for stock in result["stocks"]} == {"000001": 89, "B/C": 89}


def test_a_worker_is_given_only_its_own_parts_and_other_keys_part_series(tmp_path):
    for symbol, source, rows in (("A", "x", BARS), ("A", "y", OTHER), ("B", "x", BARS[:40]), ("B", "y", BARS[40:])):
        (folder := tmp_path / f"feed={source}/symbol={symbol}").mkdir(parents=True)
        rows.to_csv(folder / "part-0.csv")
        rows[:0].to_csv(folder / "part-1.csv")
    stocks = inputs_of(list_files([tmp_path], nested=True), Recipe(concat=True), None)
    assert [{file.parent.name for file in stock.paths} for stock in stocks] == [{"symbol=A"}, {"symbol=B"}]
    assert read_bars(tmp_path)["close"].count().to_dict() == {"A+x": 90, "A+y": 90, "B": 90}


def test_short_dates_in_names(tmp_path):
    for day, rows in LONG.groupby("time"):
        rows.drop(columns="time").to_csv(tmp_path / f"EQ{day:%d%m%y}.csv", index=False)
    assert "misspelt" not in assert_bars(tmp_path, BARS, symbol="000001")


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5, 6, 7], [0, 4, 1, 5, 2, 6, 3, 7]])
def test_bid_and_ask_bars_are_not_mixed(path, order):
    bid = BARS[FIELDS[:4]]
    ask = bid + np.random.default_rng(0).uniform(0.01, 0.05, bid.shape).round(2)
    pd.concat([bid, ask], axis=1).iloc[:, order].to_csv(path, header=False)
    assert_bars(path, (bid + ask) / 2)


def test_numbered_names_twice(path):
    names = [f"{at}{side}. {name} ({unit})" for at, name in enumerate(FIELDS[:4], 1) for side, unit in ("aX", "bY")]
    table = pd.DataFrame(np.repeat(BARS[FIELDS[:4]].to_numpy(), 2, axis=1) * ([1, 7] * 4), BARS.index, names)
    table.assign(**{"5. volume": BARS["volume"]}).to_csv(path)
    assert_bars(path, BARS)


def test_names_are_checked_and_advice_works(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "A_2023-03-14.csv"
    seconds, price, size = (
        34200 + np.cumsum(rng.uniform(1, 40, 90)).round(3),
        BARS["close"].to_numpy(),
        BARS["volume"].to_numpy(),
    )
    pd.DataFrame([seconds, rng.integers(1, 6, 90), 999 + 7 * np.arange(90), size, price]).T.to_csv(
        path, header=False, index=False
    )
    for names in (None, "time,price,size"):
        with pytest.raises(ValueError, match="--names time,,,size,price "):
            read_bars(path, names=names)
    assert read_bars(path, names="time,,,size,price")["volume"].sum() == size.sum()
    pd.DataFrame([seconds, price, price + 0.02]).T.to_csv(path, header=False, index=False)
    with pytest.raises(ValueError, match=r"'size' holds prices.*--names time,bid,ask "):
        read_bars(path, names="time,price,size")


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d %H%M%S",
        "%Y%m%d %H%M%S000",
        "%Y%m%d %H%M%S 0000000",
        "%Y%m%d%H%M%S000",
        "%Y%m%d-%H:%M:%S.000",
        "%Y%m%d_%H%M%S",
    ],
)
def test_compact_times(path, form):
    MINUTES.set_axis(MINUTES.index.strftime(form)).to_csv(path, header=False, sep=";")
    assert_bars(path, MINUTES)


def test_other_times(tmp_path, path):
    after_midnight = (MINUTES.index - MINUTES.index.normalize()) // pd.Timedelta("1ms")
    MINUTES.set_axis(after_midnight).to_csv(tmp_path / "20230314.csv", header=False)
    assert_bars(tmp_path / "20230314.csv", MINUTES)
    for clock in (after_midnight, MINUTES.index.strftime("%H%M%S000").astype(int)):
        MINUTES.assign(date=20230314, time=clock).to_csv(path, index=False)
        assert_bars(path, MINUTES)
    for form in ("%Y%m%d %H:%M:%S Asia/Tokyo", "%Y-%m-%dT%H:%M:%S+09:00[Asia/Tokyo]", "%Y-%m-%d %H:%M JST"):
        MINUTES.set_axis(MINUTES.index.strftime(form)).to_csv(path)
        assert_bars(path, MINUTES.tz_localize("Asia/Tokyo"))
    for form in ("110/%m/%d", "110%m%d", "110年%m月%d日"):
        BARS.set_axis(BARS.index.strftime(form).rename("日期")).to_csv(path)
        assert "1911" in assert_bars(path, BARS)


def unadjusted(ratio=10):
    factor = np.where(np.arange(90) < 45, ratio, 1)
    return BARS[FIELDS[:4]].mul(factor, axis=0).assign(volume=BARS["volume"] / factor), factor


@pytest.mark.parametrize("means", ["factors", "adjusted volume", "adjusted close", "unknown name"])
def test_volume_is_adjusted_with_the_prices(path, means):
    raw, factor = unadjusted()
    more = {
        "factors": {"CFACPR": factor, "CFACSHR": factor},
        "adjusted volume": {"AdjustmentClose": BARS["close"], "AdjustmentVolume": BARS["volume"]},
        "adjusted close": {"Adj Close": BARS["close"]},
        "unknown name": {"hfq": BARS["close"]},
    }
    raw.assign(**more[means]).to_csv(path)
    found = read_bars(path)
    np.testing.assert_allclose(found[FIELDS], BARS)
    assert not found.attrs["warnings"]


def test_volume_that_cannot_be_adjusted_is_warned_of(path):
    unadjusted(9)[0].assign(adjclose=BARS["close"]).to_csv(path)
    with pytest.warns(UserWarning, match="volume steps there"):
        read_bars(path)


def test_a_crash_is_told_from_a_split(path):
    fallen = unadjusted(2)[0]
    fallen.to_csv(path)
    with pytest.warns(UserWarning, match="unadjusted 2-for-1 split"):
        read_bars(path)
    for crash in (
        fallen.assign(adjclose=fallen["close"]),
        fallen.assign(volume=np.where(np.arange(90) == 45, 9e6, BARS["volume"])),
    ):
        crash.to_csv(path)
        assert not read_bars(path).attrs["warnings"]


def test_fields_are_not_stocks(path):
    for fields, names in (
        (["open", "close"], ["aa", "bb"]),
        (["volume", "close"], ["aa", "bb"]),
        (FIELDS, [*FIELDS[:4], "xyz"]),
    ):
        BARS[fields].set_axis(names, axis=1).to_csv(path)
        assert_bars(path, BARS[fields])
    LONG[["time", "ticker", "high", "close"]].set_axis(["time", "ticker", "aa", "bb"], axis=1).assign(
        cc=LONG["low"] * 3
    ).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"which of .* is the close"):
        read_bars(path)
    pd.DataFrame({"AA": BARS["close"], "BB": OTHER["close"]}).to_csv(path)
    assert list(read_bars(path)["close"]) == ["AA", "BB"]


def test_a_renamed_ticker_is_one_history(path):
    BARS.assign(ticker=["FB"] * 50 + ["META"] * 40).to_csv(path)
    for symbol in (None, "FB", "META"):
        assert "one history" in assert_bars(path, BARS, symbol=symbol)
    pd.concat([BARS[:50].assign(ticker="OLD"), (2 * BARS[50:]).assign(ticker="NEW")]).to_csv(path)
    assert list(read_bars(path)["close"]) == ["NEW", "OLD"]


def test_odd_rows(path):
    (BARS["close"] - BARS["close"].quantile(0.2)).rename("SPREAD").to_csv(path)
    with pytest.raises(ValueError, match="--columns SPREAD"):
        read_bars(path)
    BARS.assign(volume=-1).to_csv(path)
    assert "volume" not in read_bars(path)
    pd.concat([BARS, OTHER[5:6].assign(volume=50)]).to_csv(path)
    with pytest.warns(UserWarning, match="no odd lot"):
        assert_bars(path, BARS)


def test_containers(tmp_path):
    with pa.output_stream(tmp_path / "bars.csv.zst") as packed:
        packed.write(BARS.to_csv().encode())
    assert_bars(tmp_path / "bars.csv.zst", BARS)
    frame = pl.from_pandas(BARS.reset_index()).with_columns(
        symbol=pl.lit("A", pl.Categorical), note=pl.lit("some long remark"), raw=pl.lit(b"\xff")
    )
    frame.write_ipc(tmp_path / "bars.feather")
    frame.write_parquet(tmp_path / "bars.parquet")
    for name in ("bars.feather", "bars.parquet"):
        assert "binary data: raw" in assert_bars(tmp_path / name, BARS)
    parquet.write_table(
        pa.table({"time": BARS.index, "close": pa.array([b"\xff"] * 90, pa.binary(1))}), tmp_path / "raw.parquet"
    )
    sqlite3.connect(tmp_path / "bars.db").execute("create table bars(close)").connection.close()
    (tmp_path / "bars.duckdb").write_bytes(bytes(8) + b"DUCK@" + bytes(99))
    (tmp_path / "bars.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    for name, cause in (
        ("raw.parquet", "binary data: close"),
        ("bars.db", "SQLite.*-csv"),
        ("bars.duckdb", "DuckDB.*COPY"),
        ("bars.h5", "HDF5.*read_hdf"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_bars(tmp_path / name)


@pytest.mark.slow
def test_a_gzip_of_many_members_is_refused_in_little_memory(tmp_path):
    (tmp_path / "bars.csv.gz").write_bytes(gzip.compress(bytes(10**7)) * 110)
    code = (
        "import resource, sys, mphase_gpu as mp\n"
        "try: mp.market.read_bars(sys.argv[1])\n"
        "except ValueError as error: print(error, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    said = python(code, tmp_path / "bars.csv.gz").stdout
    assert "limit of 1,000 MB" in said and int(said.split()[-1]) < 700_000
