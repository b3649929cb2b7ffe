"""Random bars in random layouts, and random damage."""

import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mphase_gpu.market import read_bars

from .made_up import FIELDS, assert_bars, bars

NAMINGS = [
    FIELDS,
    ["O", "H", "L", "C", "V"],
    ["px_open", "px_high", "px_low", "px_last", "px_volume"],
    ["开盘", "最高", "最低", "收盘", "成交量"],
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


@given(
    seed=st.integers(0, 10**6),
    order=st.permutations(range(6)),
    names=st.sampled_from(NAMINGS),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    form=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y"]),
    clock=st.sampled_from(["", " %H:%M", " %H:%M:%S"]),
    step=st.sampled_from([1, -1]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([0, 1]),
)
def test_any_layout_reads_back(folder, seed, order, names, marks, form, clock, step, encoding, ending, quoting):
    expected = bars(pd.date_range("2019-03-11", periods=80, freq="7h" if clock else "B"), seed)
    table = expected.set_axis(names, axis=1).assign(date=expected.index.strftime(form + clock)).iloc[::step, order]
    options = {"sep": marks[0], "decimal": marks[1], "encoding": encoding, "lineterminator": ending, "quoting": quoting}
    table.to_csv(folder / "bars.csv", index=False, **options)
    assert_bars(folder / "bars.csv", expected)


def written(suffix):
    file, table = io.BytesIO(), bars().reset_index()
    if suffix.startswith("csv"):
        content = table.to_csv(index=False).encode()
        return gzip.compress(content, mtime=0) if suffix.endswith("gz") else content
    if suffix == "json":
        return table.to_json(orient="records", date_format="iso").encode()
    {"parquet": table.to_parquet, "feather": table.to_feather, "xlsx": table.to_excel}[suffix](file)
    return file.getvalue()


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "json", "parquet", "feather", "xlsx"])
def test_damage_gives_bars_or_a_clear_error(folder, suffix):
    whole, rng, path = written(suffix), np.random.default_rng(0), folder / f"damaged.{suffix}"
    for _ in range(80):
        content = bytearray(whole)
        for start in rng.integers(len(whole), size=rng.integers(1, 4)):
            size = rng.choice([1, 1, 8, 200])
            content[start : start + size] = rng.bytes(size * (rng.random() < 0.8))
        path.write_bytes(content[: len(content) if rng.random() < 0.8 else rng.integers(len(whole))])
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read_bars(path)
        except ValueError as error:
            assert type(error).__module__.startswith("mphase_gpu") or type(error) is ValueError
            assert path.name in str(error)
        else:
            assert found.index.is_monotonic_increasing and not (found["close"] <= 0).any(axis=None)
