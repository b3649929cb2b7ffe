"""Kinds of file, and folders of a file a day."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from pyarrow import parquet

from mphase_gpu.market import read_bars
from tests.conftest import mphase

from .made_up import FIELDS, assert_bars, bars, session

BARS = bars()
DAYS = pd.bdate_range("2022-06-06", periods=6)


def workbook(path, rows, epoch=None, merged=()):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(list(row))
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_json_as_records_and_as_an_exchange_s_lists(tmp_path):
    BARS.reset_index().to_json(path := tmp_path / "bars.json", orient="records", date_format="iso")
    assert_bars(path, BARS)
    hours = bars(pd.date_range("2022-01-01", periods=90, freq="h", tz="UTC"))
    path.write_text(json.dumps([[time.value // 10**6, *map(str, row)] for time, *row in hours.itertuples()]))
    assert_bars(path, hours)


def test_feather_and_parquet_with_tickers_above_fields(tmp_path):
    BARS.reset_index().to_feather(tmp_path / "bars.feather")
    assert_bars(tmp_path / "bars.feather", BARS)
    pd.concat({"A": bars(seed=1), "B": BARS}, axis=1).to_parquet(tmp_path / "wide.parquet")
    assert_bars(tmp_path / "wide.parquet", BARS, symbol="B")


@pytest.mark.parametrize(
    ("cells", "closes"),
    [
        (["523", "535.8", "1e3", "+7.25"], [523, 535.8, 1000, 7.25]),
        (["1.234", "1.240", "1.251,5", "1.249"], [1234, 1240, 1251.5, 1249]),
        (["523", "535.8", "nan", "", "n/a", "530"], [523, 535.8, 530]),
    ],
)
def test_prices_that_parquet_holds_as_text_are_read_as_text_is(tmp_path, cells, closes):
    pd.DataFrame({"close": cells}, pd.bdate_range("2024", periods=len(cells))).to_parquet(tmp_path / "bars.parquet")
    assert read_bars(tmp_path / "bars.parquet")["close"].tolist() == closes


def test_an_offset_as_a_parquet_zone_keeps_its_minutes_or_is_refused(tmp_path):
    def read(zone):
        times = pa.array(1_654_487_100 + 60 * np.arange(50), pa.timestamp("s", zone))
        parquet.write_table(pa.table({"time": times, "close": 9.0 + np.arange(50) % 3}), tmp_path / "bars.parquet")
        return read_bars(tmp_path / "bars.parquet")

    assert str(read("+05:30").index[0]) == "2022-06-06 09:15:00+05:30"
    with pytest.raises(ValueError, match="0530"):
        read("+0530")


def test_workbooks_from_1904_and_strict_ones(tmp_path):
    rows = [["date", *FIELDS], *BARS.itertuples()]
    assert_bars(workbook(tmp_path / "mac.xlsx", rows, CALENDAR_MAC_1904), BARS)
    with (
        zipfile.ZipFile(workbook(tmp_path / "plain.xlsx", rows)) as plain,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in plain.namelist():
            part = plain.read(name).replace(
                b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
            )
            strict.writestr(
                name,
                part.replace(
                    b"schemas.openxmlformats.org/officeDocument/2006/rel", b"purl.oclc.org/ooxml/officeDocument/rel"
                ),
            )
    assert_bars(tmp_path / "strict.xlsx", BARS)


def test_tickers_in_merged_cells_all_come_through(tmp_path):
    heads = [["", "A", *[None] * 4, "B", *[None] * 4], ["date", *FIELDS, *FIELDS]]
    rows = pd.concat([bars(seed=1), BARS], axis=1).itertuples()
    assert_bars(workbook(tmp_path / "two.xlsx", [*heads, *rows], merged=["B1:F1", "G1:K1"]), BARS, symbol="B")


def test_formulas_with_no_value_are_named(tmp_path):
    rows = [["date", *FIELDS, "adj close"], *([*row, "=E2*0.9"] for row in BARS.itertuples())]
    with pytest.warns(UserWarning, match="adj close"):
        assert_bars(workbook(tmp_path / "formulas.xlsx", rows), BARS)


def test_a_folder_of_the_whole_market_day_by_day(tmp_path):
    market = pd.concat([bars(seed=seed).assign(symbol=name) for seed, name in enumerate("AB")])
    for day, rows in market.groupby("time"):
        (folder := tmp_path / "in" / f"{day:%Y/%m}").mkdir(parents=True, exist_ok=True)
        rows.to_csv(folder / f"{day:%Y%m%d}.csv")
    assert_bars(tmp_path / "in", BARS, symbol="A")
    assert mphase("decode", tmp_path / "in", "--concat", "--out", tmp_path / "out", "--no-pages").exit_code == 0
    assert pd.read_csv(tmp_path / "out/summary.csv")[["name", "rows"]].to_numpy().tolist() == [["A", 89], ["B", 89]]


def test_one_stock_s_days_get_a_hint(tmp_path):
    minutes = bars(session(DAYS, "09:30", "16:00", "min"))
    (tmp_path / "in").mkdir()
    for day, rows in minutes.groupby(minutes.index.date):
        rows.to_csv(tmp_path / "in" / f"XYZ_{day}.csv")
    assert_bars(tmp_path / "in", minutes)
    assert "--concat" in mphase("decode", tmp_path / "in", "--out", tmp_path / "out", "--no-pages").stderr
    assert len(read_bars(tmp_path / "in").columns) == len(FIELDS)
