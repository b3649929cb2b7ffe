"""Every kind of frame is checked, and matched by name."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mphase_gpu as mp

FRAME = pd.DataFrame(mp.datasets.make("case4")[0][:900], columns=["a", "b"])
KINDS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
TIMES = pd.date_range("2024", periods=900)


@every_kind
def test_columns_are_taken_by_name_from_a_wider_frame(kind):
    model = mp.PhaseDecoder().fit(kind(FRAME))
    wider = kind(FRAME.assign(time=TIMES, note="text")[["time", "b", "note", "a"]])
    assert list(model.feature_names_in_) == ["a", "b"] and np.array_equal(model.predict(wider), model.labels_)
    assert isinstance(model.labels_, pd.Series if isinstance(wider, pd.DataFrame) else np.ndarray)
    assert np.array_equal(model.stream().update(wider), model.stream().update(FRAME.to_numpy()))
    with pytest.raises(ValueError, match="'b' is missing"):
        model.predict(kind(FRAME.rename(columns={"b": "c"})))


@every_kind
@pytest.mark.parametrize("values", [TIMES, TIMES - TIMES[0], TIMES.date, "1.5"], ids=["time", "span", "date", "text"])
def test_a_column_that_is_no_number_is_refused(kind, values):
    with pytest.raises(ValueError, match="Column 'odd' of X holds"):
        mp.PhaseDecoder().fit(kind(FRAME.assign(odd=values)))


@every_kind
def test_a_null_is_a_missing_value(kind):
    counts = (FRAME * 9).round().astype("Int64").mask(FRAME.index.to_series() == 7)
    assert np.flatnonzero(mp.PhaseDecoder().fit_predict(kind(counts)) < 0).tolist() == [7]


@pytest.mark.parametrize("columns", [pd.MultiIndex.from_tuples([("x", "a"), ("x", "b")]), [0, 1], TIMES[:2]], ids=type)
def test_any_pandas_columns_are_matched_even_after_saving(tmp_path, columns):
    frame = FRAME.set_axis(columns, axis=1)
    mp.PhaseDecoder().fit(frame).save(tmp_path / "model.npz")
    model = mp.load(tmp_path / "model.npz")
    assert model.predict(frame.iloc[:, ::-1]).equals(model.labels_)


def test_a_lazy_frame_and_a_series_of_times_are_refused():
    with pytest.raises(TypeError, match="Collect"):
        mp.PhaseDecoder().fit(pl.from_pandas(FRAME).lazy())
    with pytest.raises(ValueError, match="not real numbers"):
        mp.PhaseDecoder().fit(pl.Series(TIMES))
