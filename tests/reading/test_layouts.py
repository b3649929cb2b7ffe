"""One made-up set of bars, written in many ways. Each must read as the clean file does, or say why not."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mphase_gpu import datasets
from mphase_gpu.market import read_bars, returns, triplet
from tests.conftest import ROOT

AWARE = datasets.minute_bars(60).drop(columns="phase").astype(float).loc["2024-03-07":"2024-03-14"].iloc[::5]
AWARE[["open", "high", "low", "close"]] = (AWARE[["open", "high", "low", "close"]] * 10).round(1)
AWARE.index = AWARE.index.as_unit("ns")
BARS = AWARE.tz_localize(None)
CLEAN = BARS.to_csv()
HEAD, *LINES = CLEAN.splitlines()
REAL = ROOT.parent / "shared" / "data"


def text(lines, head=HEAD):
    return "\n".join([head, *lines]) + "\n"


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def timed(stamps):
    return BARS.set_axis(pd.Index(stamps, name="timestamp")).to_csv()


def named(head):
    return text(LINES, head)


@pytest.fixture
def write(tmp_path):
    def write(content, name="bars.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_reads_as(path, expected, **options):
    pd.testing.assert_frame_equal(read_bars(path, **options), expected, check_freq=False, check_exact=True)


NAIVE_FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", ", ", "  ")},
    **{f"line end {mark!r}": CLEAN.replace("\n", mark) for mark in ("\r\n", "\r", "\n\n", "\n,,,,,,\n", ",\n")},
    "gzip": gzip.compress(CLEAN.encode()),
    "quoted": BARS.to_csv(quoting=1),
    "upper case": CLEAN.upper(),
    "German": BARS.map(european)
    .to_csv(
        sep=";",
        date_format="%d.%m.%Y %H:%M",
        index_label="Datum",
        header=["Eröffnung", "Hoch", "Tief", "Schlusskurs", "Volumen", "Transaktionen"],
    )
    .encode("cp1252"),
    "French": named("Date,Ouverture,Plus haut,Plus bas,Clôture,Volume,Transactions"),
    "Spanish": named("Fecha,Apertura,Máximo,Mínimo,Último,Vol.,Operaciones"),
    "letters": named("t,o,h,l,c,v,n"),
    "unnamed time": named(HEAD.removeprefix("time")),
    "dollars and thousands": BARS.map("${:,.2f}".format).to_csv(),
    "suffixes": BARS.assign(volume=[f"{volume / 1000:.3f}K" for volume in BARS["volume"]]).to_csv(),
    "title and footer": "Prices of ACME\nExported,2024-03-15\n\n" + CLEAN + "\nSource: a vendor\n",
    "padded title": "Prices,,,,,,\n,,,,,,\n" + CLEAN + "End of report,,,,,,\n",
    "repeated header": text([*LINES[:50], HEAD, *LINES[50:]]),
    "newest first": text(LINES[::-1]),
    "repeated rows": text(LINES + LINES[20:30]),
    "American": timed(BARS.index.strftime("%m/%d/%Y %I:%M %p")),
    "day first, short year": timed(BARS.index.strftime("%d/%m/%y %H:%M")),
    "month names": timed(BARS.index.strftime("%a, %d %b %Y %H:%M:%S")),
    "compact": timed(BARS.index.strftime("%Y%m%d %H%M%S")),
    "serial numbers": timed((BARS.index - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
    "two columns": named(HEAD.replace("time", "Date,Time")).replace(" ", ","),
    "two numeric columns": BARS.set_axis(
        pd.MultiIndex.from_arrays(
            [BARS.index.strftime("%Y%m%d"), BARS.index.strftime("%H%M").astype(int)], names=["date", "time"]
        )
    ).to_csv(),
    "yfinance": text(["Ticker" + ",ACME" * 6, "Datetime,,,,,,", *LINES], HEAD.replace("time", "Price")),
    "row labels": text([f"{number},{line}" for number, line in enumerate(LINES, 1)]),
}
AWARE_FORMS = {
    "offsets that change": AWARE.to_csv(),
    "UTC": timed(AWARE.index.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S.000Z")),
    "UTC, unmarked": timed(AWARE.index.tz_convert(None)),
    "zone names": timed(AWARE.index.strftime("%Y-%m-%d %H:%M %Z")),
    **{f"epoch {unit}": timed(AWARE.index.as_unit(unit).asi8) for unit in ("s", "ms", "us", "ns")},
    "klines": AWARE.assign(end=AWARE.index.asi8 // 10**6 + 299_999, quote=1.0, n=AWARE["trades"])
    .drop(columns="trades")
    .set_axis(AWARE.index.asi8 // 10**6)
    .to_csv(header=False),
}


@pytest.mark.parametrize("form", NAIVE_FORMS)
def test_forms_without_a_zone(write, form):
    assert_reads_as(write(NAIVE_FORMS[form]), BARS)


@pytest.mark.parametrize("form", AWARE_FORMS)
def test_forms_with_a_zone(write, form):
    assert_reads_as(write(AWARE_FORMS[form]), AWARE)


def test_parquet_excel_and_zip(tmp_path):
    AWARE.to_parquet(tmp_path / "a.parquet")
    BARS.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("folder/bars.csv", CLEAN)
        archive.writestr("__MACOSX/._bars.csv", "junk")
    assert_reads_as(tmp_path / "a.parquet", AWARE)
    assert_reads_as(tmp_path / "a.xlsx", BARS)
    assert_reads_as(tmp_path / "a.zip", BARS)


def test_long_wide_and_three_row_tables(write):
    stocks = {"NA": BARS, "C": BARS * 2}
    long = write(pd.concat(stocks, names=["symbol"]).sort_index(level="time").to_csv(), "long.csv")
    wide = write(pd.DataFrame({name: bars["close"] for name, bars in stocks.items()}).to_csv(), "wide.csv")
    three = write(pd.concat(stocks, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1).to_csv(), "three.csv")
    for path in (long, three):
        assert_reads_as(path, BARS * 2, symbol="C")
    for path in (long, wide, three):
        assert np.array_equal(read_bars(path)["close"]["NA"], BARS["close"])
        assert sorted(returns(read_bars(path))) == ["C", "NA"]
    with pytest.raises(ValueError, match=r"no symbol 'F'. It holds: NA, C"):
        read_bars(wide, symbol="F")


def test_trades_become_bars(write):
    trades = "34200100,10.0,5\n34200100,12.0,1\n34259999,11.0,2\n34380000,9.0,7\n34380500,9.5,1\n"
    with pytest.raises(ValueError, match=r"no header.*--names time,price,size"):
        read_bars(write(trades), date="2024-03-15")
    with pytest.raises(ValueError, match=r"no date.*--date"):
        read_bars(write(trades), names="time,price,size")
    for bars in (
        read_bars(write(trades), names="time,price,size", date="2024-03-15"),
        read_bars(write(trades, "x_20240315.csv"), names=["time", "price", "size"]),
    ):
        assert bars.index.tolist() == [pd.Timestamp("2024-03-15 09:30"), pd.Timestamp("2024-03-15 09:33")]
        assert bars.to_numpy().tolist() == [[10, 12, 10, 11, 8, 3], [9, 9.5, 9, 9.5, 8, 2]]


def test_a_stray_symbol_is_not_split_off_in_silence(write):
    lines = [f"{'acme' if number == 7 else 'ACME'},{line}" for number, line in enumerate(LINES)]
    with pytest.warns(UserWarning, match="misspelt.*'acme'"):
        assert len(read_bars(write(text(lines, f"symbol,{HEAD}")), symbol="ACME")) == len(BARS) - 1


def test_an_offset_of_no_known_exchange_is_kept(write):
    india = BARS.set_axis(BARS.index - pd.Timedelta(minutes=75)).tz_localize("+05:30")
    assert_reads_as(write(india.to_csv()), india)


def test_adjusted_closes_are_preferred(write):
    bars = read_bars(write("Date,Open,Close,Adj Close\n2024-01-02,98,100,50\n2024-01-03,51,52,52\n"))
    assert bars.to_numpy().tolist() == [[49, 50], [51, 52]] and "Adjusted" in bars.attrs["notes"][0]


def test_blank_cells_and_clashing_rows_are_reported(write):
    blank = BARS.copy()
    blank.iloc[0, :], blank.iloc[5, 4] = np.nan, np.nan
    with pytest.warns(UserWarning, match="1 rows share their time"):
        bars = read_bars(write(blank.to_csv(na_rep="N/A") + LINES[9].rsplit(",", 1)[0] + ",7\n"))
    assert len(bars) == len(BARS) - 1 and np.isnan(bars["volume"].iloc[4]) and bars["trades"].iloc[8] == 7
    assert "Dropped 1 rows with no price, at line 2." in bars.attrs["notes"]


def test_ambiguity_names_the_option_that_settles_it(write):
    dates = write("date,close\n03/04/2024,1\n04/04/2024,2\n05/04/2024,3\n")
    with pytest.raises(ValueError, match=r"line 2, column 'date': '03/04/2024' is ambiguous.*--date-order"):
        read_bars(dates)
    assert [read_bars(dates, date_order=order).index[0].month for order in ("dmy", "mdy")] == [4, 3]
    marks = write('date,close\n2024-01-02,"132,345"\n2024-01-03,"131,955"\n')
    with pytest.raises(ValueError, match=r"'132,345' is ambiguous.*--decimal"):
        read_bars(marks)
    assert [read_bars(marks, decimal=mark)["close"].iloc[0] for mark in ".,"] == [132345, 132.345]
    shown = read_bars(write('date,close,vol.\n2024-01-02,"132,345",14.19B\n2024-01-03,"131,955",2M\n'))
    assert shown.iloc[0].tolist() == [132345, 14_190_000_000]


def spoiled(row, column, cell):
    cells = LINES[row].split(",")
    cells[column] = cell
    return text([*LINES[:row], ",".join(cells), *LINES[row + 1 :]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spoiled(10, 4, "1x2"), r"bars\.csv, line 12, column 'close': '1x2' is not a number"),
        ("title\n\n" + spoiled(0, 5, "oops"), "line 4, column 'volume': 'oops'"),
        (spoiled(10, 4, '"1500,5"'), "line 12, column 'close': '1500,5' is not a number"),
        (spoiled(3, 4, "inf"), "line 5.*is infinite"),
        (spoiled(3, 5, "-2"), "line 5.*is negative"),
        (spoiled(7, 0, "2024-02-30 10:00:00"), "line 9, column 'time'.*not a date"),
        (spoiled(7, 0, "2024-03-07 25:00:00"), "line 9.*not a date"),
        (spoiled(7, 0, ""), "line 9.*not a date"),
        (spoiled(7, 0, "2024-03-07 10:05:00+01:00"), "no time zone that can be relied on"),
        (spoiled(7, 2, "1,2"), "line 9: 8 cells"),
        (text([line[:10] + line[19:] for line in LINES]), "share their time"),
        (named("time,open,high,low,close,close,trades"), "several columns named 'close'"),
        (BARS.to_csv(index=False), "no column of dates"),
        ("", "is empty"),
        (HEAD + "\n", "no rows of data"),
        ('{"error": "rate limit"}', "JSON"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode())[:-200], "damaged"),
        (b"PAR1 cut", "damaged Parquet"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_by_line_and_column(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_bars(write(content))


def test_the_size_limit_counts_unpacked_bytes(write, tmp_path, monkeypatch):
    monkeypatch.setenv("MPHASE_MAX_FILE_MB", "0.1")
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0" * 10**6)
    pd.DataFrame({"close": np.ones(10**5)}).to_parquet(tmp_path / "a.parquet")
    hidden = gzip.compress(b"0" * 10**6) + gzip.compress(b"0")
    for path in (write(CLEAN * 9), write(hidden, "a.gz"), tmp_path / "a.zip", tmp_path / "a.parquet"):
        with pytest.raises(ValueError, match=r"limit of 0\.1 MB.*MPHASE_MAX_FILE_MB"):
            read_bars(path)


@pytest.mark.skipif(not REAL.is_dir(), reason="the vendors' files are not part of the project")
def test_real_vendor_files():
    rows = {}
    for path in [path for folder in ("trades", "multi", "vendor", "ticks") for path in Path(REAL, folder).iterdir()]:
        bars = read_bars(path, names="time,price,size" if path.suffix == ".zip" else None)
        features = returns(bars) if bars.columns.nlevels > 1 else triplet(bars)
        assert bars.index.is_monotonic_increasing and features.iloc[:, 0].abs().max() < 0.5
        rows[path.stem] = len(features)
    assert rows["polygon_SPY_1min"] == 22_680 and rows["alpaca_AAPL_1min_1day"] == 360 and min(rows.values()) > 350
