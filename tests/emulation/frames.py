"""Stand-ins for cuDF's frames and torch's CUDA tensors, with only what the product may use of them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from . import cuda
from .array import DeviceArray, ledger


class Index:
    def __init__(self, index):
        self.to_pandas = lambda: index


class _Frame:
    def __init__(self, data, index=None, **name):
        if isinstance(data, DeviceArray):
            data = (pd.Series if data.ndim == 1 else pd.DataFrame)(data.host, index.to_pandas(), **name)
        self.held, self.index, self.ndim = data, index or Index(data.index), data.ndim

    def __len__(self):
        return len(self.held)

    def to_pandas(self):
        ledger.downloads.append(self.held.size)
        return self.held


class Series(_Frame):
    name = property(lambda self: self.held.name)

    def to_frame(self, name=None):
        return DataFrame(self.held.to_frame(name or self.name or 0))

    def to_numpy(self):
        return self.held.to_numpy()


class DataFrame(_Frame):
    _cast_at = -1
    columns = property(lambda self: self.held.columns)
    dtypes = property(lambda self: self.held.dtypes)
    iloc = property(lambda self: _Positions(self.held))

    def astype(self, dtype):
        cast = DataFrame(self.held.astype(dtype))
        cast._cast_at = cuda.state.default_stream.n_waits
        return cast

    def to_cupy(self, dtype=None, na_value=None):
        """cuDF casts on the default stream, and this copies on the current one."""
        is_cast = dtype is not None and (self.held.dtypes != dtype).any()
        assert not is_cast and cuda.state.default_stream.n_waits > self._cast_at, "a cast may not be done"
        assert na_value is not None or not self.held.isna().any(axis=None), "cuDF refuses nulls"
        return DeviceArray(np.asfortranarray(self.held.to_numpy(dtype, na_value=na_value)))


class _Positions:
    def __init__(self, frame):
        self._frame = frame

    def __getitem__(self, key):
        return DataFrame(self._frame.iloc[key])


class Tensor:
    is_cuda = True

    def __init__(self, array):
        self.array, self.device = array, SimpleNamespace(index=array.device.id)

    def detach(self):
        return self

    def is_complex(self):
        return False

    def double(self):
        return Tensor(self.array.astype(np.float64))


MODULES = {
    "cudf": SimpleNamespace(Series=Series, DataFrame=DataFrame),
    "torch": SimpleNamespace(Tensor=Tensor, from_dlpack=Tensor),
}
