"""Values decide what a column is, and names confirm it."""

import numpy as np
import pandas as pd
import pytest

from mphase_gpu.market import read_bars, returns

from .made_up import FIELDS, assert_bars, bars

BARS = bars()
HEADERS = {
    "日期,开盘,最高,最低,收盘,成交量": "gbk",
    "日付,始値,高値,安値,終値,出来高": "cp932",
    "날짜,시가,고가,저가,종가,거래량": "cp949",
    "Дата,Открытие,Максимум,Минимум,Закрытие,Объем": "cp1251",
    "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen": "utf-8",
    "Data,Abertura,Máxima,Mínima,Fechamento,Volume": "cp1252",
    "Tarih,Açılış,Yüksek,Düşük,Kapanış,Hacim": "utf-8",
    "Date,XY.Open,XY.High,XY.Low,XY.Close,XY.Volume": "utf-8",
    "Date,Open,High,Low,Settlement,Total Trade Quantity": "utf-8",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bars.csv"


@pytest.mark.parametrize("header", HEADERS)
def test_other_languages_and_code_pages(path, header):
    path.write_bytes(f"{header}\n{BARS.to_csv(header=False)}".encode(HEADERS[header]))
    assert_bars(path, BARS)


def test_unknown_names_in_any_order_are_one_bar(path):
    BARS[["close", "low", "open", "high"]].set_axis(["aa", "bb", "cc", "dd"], axis=1).to_csv(path)
    assert_bars(path, BARS[FIELDS[:4]])


def test_no_header_with_date_and_time_apart_and_a_count_of_trades(path):
    minutes = bars(pd.date_range("2022-05-02 03:00", periods=200, freq="min"))
    minutes.set_axis(
        pd.MultiIndex.from_arrays([minutes.index.strftime(form) for form in ("%Y.%m.%d", "%H:%M")])
    ).to_csv(path, header=False)
    assert_bars(path, minutes)
    assert_bars(path, minutes, names="date,time,open,high,low,close,volume")
    counted = minutes.assign(trades=minutes["volume"] // 700 + 1)
    counted.set_axis(counted.index.as_unit("s").asi8).to_csv(path, header=False)
    assert_bars(path, counted.tz_localize("UTC"))


def test_names_that_contradict_the_values_are_refused(path):
    BARS.rename(columns={"high": "close", "close": "high"}).to_csv(path)
    with pytest.raises(ValueError, match="high"):
        read_bars(path)


def test_quotes_give_their_middle(path):
    pd.DataFrame({"bid": BARS["close"] - 0.25, "ask": BARS["close"] + 0.25}).to_csv(path)
    np.testing.assert_allclose(read_bars(path)["close"], BARS["close"])
    sides = {
        f"{side}_{name}": BARS[name] + shift for side, shift in (("bid", -0.25), ("ask", 0.25)) for name in FIELDS[:4]
    }
    pd.DataFrame(sides).to_csv(path)
    np.testing.assert_allclose(read_bars(path)[FIELDS[:4]], BARS[FIELDS[:4]])


def test_a_table_of_returns_is_not_taken_for_prices(path):
    pd.DataFrame({name: bars(seed=seed)["close"].pct_change() for seed, name in enumerate("ABC")})[1:].rename_axis(
        ""
    ).to_csv(path)
    with pytest.raises(ValueError, match=r"returns.*--columns"):
        read_bars(path)


def test_crsp_marks_a_quoted_price_with_a_minus(path):
    signs = np.where(np.arange(len(BARS)) % 9 == 4, -1, 1)
    table = {
        "PERMNO": 10001,
        "date": BARS.index.strftime("%Y%m%d"),
        "PRC": BARS["close"] * signs,
        "VOL": BARS["volume"],
    }
    pd.DataFrame(table).to_csv(path, index=False)
    assert_bars(path, BARS[["close", "volume"]])


def test_a_column_that_is_left_out_is_named(path):
    BARS.assign(sentiment=np.linspace(-1, 1, len(BARS))).to_csv(path)
    assert "sentiment" in assert_bars(path, BARS)


def test_zeros_a_negative_price_and_a_short_row_cost_only_those_rows(path):
    spoiled = BARS.copy()
    spoiled.iloc[[10, 11]], spoiled.iloc[30, :4] = 0, -3
    path.write_text(spoiled.to_csv()[:-22])
    with pytest.warns(UserWarning):
        notes = assert_bars(path, BARS.drop(BARS.index[[10, 11, 30, -1]]))
    assert all(str(line) in notes for line in (12, 32, 91))


@pytest.mark.parametrize(("factor", "name"), [(1 / 4, "4-for-1 split"), (10, "1-for-10 reverse split")])
def test_a_split_is_warned_of_by_date(path, factor, name):
    split = BARS.copy()
    split.loc["2021-03-01":, FIELDS[:4]] *= factor
    split.to_csv(path)
    with pytest.warns(UserWarning, match=f"2021-03-01.*{name}"):
        assert name in read_bars(path).attrs["warnings"][0]


def test_several_publishers_are_settled_or_refused_by_name(path):
    pd.concat(
        [BARS.assign(symbol="X", publisher_id=each, close=BARS["close"] + each / 100) for each in (1, 2)]
    ).sort_index().to_csv(path)
    try:
        said = " ".join(read_bars(path).attrs["notes"])
    except ValueError as error:
        said = str(error)
    assert "publisher_id" in said


def test_closes_side_by_side_stay_stocks(path):
    pd.DataFrame({name: bars(seed=seed)["close"] for seed, name in enumerate("ABCDE")}).to_csv(path)
    assert list(returns(read_bars(path))) == list("ABCDE")
