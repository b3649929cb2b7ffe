"""A device array that lives on the host, but is as strict as CuPy's and records all traffic."""

import operator
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from . import cuda
from .cuda import Device


@dataclass
class Ledger:
    uploads: list = field(default_factory=list)  # elements in each
    downloads: list = field(default_factory=list)  # a scalar read counts as one element
    kernels: list = field(default_factory=list)
    operations: int = 0
    cuml_calls: int = 0
    allocations: Counter = field(default_factory=Counter)  # by allocator and device
    free_bytes: int = 1 << 34
    largest_allocation: float = np.inf

    def reset(self):
        vars(self).update(vars(Ledger()))

    @staticmethod
    def observe(name, args, kwargs, result):
        """Is told of every operation. The replay on the real CuPy takes its place."""

    @property
    def device_calls(self):
        """Our launches, CuPy's, and transfers either way."""
        return len(self.kernels) + self.operations + len(self.uploads) + len(self.downloads)


ledger = Ledger()


_VIEWS = ("reshape", "view", "ravel", "transpose", "ascontiguousarray", "getitem")


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: a host array met a device array")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    if isinstance(value, slice) and any(isinstance(end, DeviceArray) for end in (value.start, value.stop)):
        raise TypeError("a slice of device scalars synchronises; convert them with int()")
    return value


def wrap(value):
    """As in CuPy, a reduction gives a 0-d device array and never a host scalar."""
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic | int) else value


def on_device(function, keywords=""):
    """``function`` for device arrays, taking only the named keywords."""

    def call(*args, **kwargs):
        if unknown := set(kwargs) - set(keywords.split()):
            raise TypeError(f"{function.__name__} is not known to take {unknown} in CuPy")
        with np.errstate(all="ignore"):
            result = wrap(function(*unwrap(args), **{name: unwrap(value) for name, value in kwargs.items()}))
        if function is np.where:  # NumPy keeps its operands' order, and CuPy does not
            result = DeviceArray(result.host.copy("C"))
        is_view = function.__name__ in _VIEWS and np.may_share_memory(result.host, args[0].host)
        if is_view or (function.__name__ in _VIEWS and not result.size):
            result.device = args[0].device
        else:
            cuda.use_device(*(each for each in args if isinstance(each, DeviceArray)))
            ledger.operations += 1
        ledger.observe(function, args, kwargs, result)
        return result

    return call


METHODS = {
    "all": "axis",
    "any": "axis",
    "astype": "",
    "copy": "",
    "max": "axis keepdims",
    "mean": "axis keepdims",
    "min": "axis keepdims",
    "ravel": "",
    "reshape": "",
    "sum": "axis dtype keepdims",
    "take": "",
    "transpose": "",
    "view": "",
}


class DeviceArray:
    __array_ufunc__ = None  # NumPy then hands mixed arithmetic to the reflected methods, which refuse it
    __hash__ = None

    def __init__(self, host):
        if host.base is None and host.nbytes > ledger.largest_allocation:
            raise MemoryError(f"Out of memory allocating {host.nbytes} bytes")
        self.host, self.device, self.stream = host, Device(None), cuda.current_stream()
        self.waits_before = self.stream.n_waits
        if host.base is None:
            cuda.use_device()
            ledger.allocations[cuda.allocator(), self.device.id] += 1

    shape = property(lambda self: self.host.shape)
    dtype = property(lambda self: self.host.dtype)
    ndim = property(lambda self: self.host.ndim)
    size = property(lambda self: self.host.size)
    nbytes = property(lambda self: self.host.nbytes)
    flags = property(lambda self: self.host.flags)
    T = property(lambda self: self.transpose())
    data = property(lambda self: SimpleNamespace(ptr=self.host.ctypes.data))
    __cuda_array_interface__ = property(lambda self: {**self.host.__array_interface__, "version": 3})

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __reduce__(self):
        raise TypeError("this pickle would need a GPU to open")

    def get(self):
        ledger.downloads.append(self.size)
        return self.host.copy()

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return on_device(operator.getitem)(self, key)

    def __setitem__(self, key, value):
        on_device(operator.setitem)(self, key, value)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())


def _add_operators():
    for name, keywords in METHODS.items():
        setattr(DeviceArray, name, on_device(getattr(np.ndarray, name), keywords))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
        setattr(DeviceArray, f"__{name}__", on_device(getattr(operator, name)))
    for name in [
        "add",
        "sub",
        "mul",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "matmul",
        "and",
        "or",
        "xor",
        "lshift",
        "rshift",
    ]:
        forward = on_device(getattr(operator, f"__{name}__"))
        setattr(DeviceArray, f"__{name}__", forward)
        setattr(DeviceArray, f"__r{name}__", lambda self, other, forward=forward: forward(other, self))
        setattr(DeviceArray, f"__i{name}__", on_device(getattr(operator, f"__i{name}__")))


_add_operators()
