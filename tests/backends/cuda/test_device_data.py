"""Data that is on a GPU already."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.method.hardware import probe
from mphase_gpu.method.hardware.checkup import SMALLEST
from tests.emulation import NearestNeighbors, emulated_gpu, frames, ledger
from tests.emulation import cuda as stand_in

X = np.tile(mp.datasets.make("case2")[0], (8, 1))
FRAME = pd.DataFrame(X, pd.date_range("2024", periods=len(X), freq="min"), ["a", "b"]).astype("Float32")
FRAME.iloc[7, 0] = pd.NA


def decoder():
    return mp.PhaseDecoder(n_balls=4, backend="cuda")


@pytest.fixture
def libraries(emulated, monkeypatch):
    for name, module in frames.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    return emulated


def test_a_cudf_frame_stays_on_the_device_and_keeps_its_index(libraries):
    frame = frames.DataFrame(FRAME)
    model = decoder().fit(frame)
    labels, wider = model.labels_, frames.DataFrame(FRAME.assign(note="text")[["note", "b", "a"]])
    assert isinstance(labels, frames.Series) and labels.index is frame.index
    assert np.flatnonzero(labels.held < 0).tolist() == [7] and model.predict(wider).held.equals(labels.held)
    assert isinstance(model.probabilities_, frames.DataFrame) and max(ledger.uploads + ledger.downloads) < len(X)
    assert (
        pickle.loads(pickle.dumps(model)).labels_.equals(labels.held) and model.segments_["first"][0] == FRAME.index[0]
    )
    with pytest.raises(ValueError, match="Column 'note'"):
        decoder().fit(wider)


def test_a_cudf_series_with_a_null(libraries):
    assert decoder().fit_predict(frames.Series(FRAME["a"][:900])).held.iloc[7] == -1


def test_a_tensor_is_waited_for_and_decoded_on_its_own_device(libraries):
    stand_in.set_device(0)
    with stand_in.Device(1):
        tensor = frames.Tensor(libraries.xp.asarray(X.astype(np.float32)))
    ledger.reset()
    model = decoder().fit(tensor)
    for result in (model.labels_, model.probabilities_, model.predict_online(tensor)):
        assert isinstance(result, frames.Tensor) and result.device.index == 1
    assert {device for _, device in ledger.allocations} == {1} and stand_in.get_device() == 0
    assert stand_in.state.n_producer_waits and max(ledger.uploads + ledger.downloads) < len(X)


def test_each_device_has_its_own_cuml_handle(emulated):
    found = []
    for device in (0, 1, 0):
        with stand_in.Device(device):
            rows = emulated.xp.asarray(X[:900])
        found.append(decoder().fit_predict(rows))
    assert [labels.device.id for labels in found] == [0, 1, 0] and np.array_equal(found[0].get(), found[1].get())


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_the_trial_runs_where_the_rows_are_and_no_other_device_is_touched(name):
    with emulated_gpu() as cupy, ThreadPoolExecutor(1, initializer=cupy.cuda.Device(1).use) as producer:
        rows = producer.submit(cupy.asarray, X[:900]).result()
        with mock.patch.object(probe, "CudaBackend", partial(CudaBackend, 32)):
            model = mp.PhaseDecoder(n_balls=4, backend=name).fit(rows)
        assert model.labels_.device.id == 1 and NearestNeighbors.searches[0][0] == SMALLEST
        assert stand_in.state.contexts == {1}


def test_a_foreign_device_array_is_used_in_place(emulated):
    class Foreign:
        owner = emulated.xp.asarray(X)
        __cuda_array_interface__ = owner.__cuda_array_interface__

    ledger.reset()
    assert decoder().fit_predict(Foreign()).shape == (len(X),) and max(ledger.uploads + ledger.downloads) < len(X)


@pytest.mark.gpu
@pytest.mark.parametrize("cuda", ["device"], indirect=True)
def test_the_real_libraries(cuda):
    cudf, expected = pytest.importorskip("cudf"), decoder().fit(FRAME).labels_
    assert (decoder().fit(cudf.from_pandas(FRAME)).labels_.to_pandas() == expected).mean() > 0.99
    tensor = pytest.importorskip("torch").tensor(FRAME.to_numpy(float, na_value=np.nan), device="cuda")
    assert (decoder().fit(tensor).labels_.cpu().numpy() == expected).mean() > 0.99


@pytest.mark.parametrize("n_rows", [9, 200_000])
def test_host_rows_of_any_layout_arrive_by_row(cuda, n_rows):
    rows = np.arange(4.0 * n_rows).reshape(n_rows, 4)
    given = [rows, np.asfortranarray(rows), rows[::-1, ::2], np.asfortranarray(rows, np.float32)]
    for placed, own in zip(cuda.place(given), given, strict=True):
        assert placed.flags.c_contiguous and np.array_equal(placed.get(), own)
