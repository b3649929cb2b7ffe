"""Stand-ins for CuPy's devices, streams and allocators, and for RMM.

As in CUDA, each thread has a current device, which is 0 at first, and a stream of its own. No stream waits for another,
as under a user's non-blocking stream.
"""

import threading
from collections import defaultdict
from contextlib import contextmanager
from types import SimpleNamespace


class MemoryPool:
    def __init__(self):
        self.idle, self.releases = 0, 0

    def malloc(self, size):
        raise NotImplementedError("only its identity is used")

    def free_bytes(self):
        return self.idle

    def free_all_blocks(self):
        self.idle, self.releases = 0, self.releases + 1


class CudaMemoryResource:
    pass


class CudaAsyncMemoryResource:
    """Its address, and its pool's, are its place in ``state.driver_pools``."""

    def __init__(self, initial_pool_size=None, release_threshold=None):
        self._sizes = {"reserved": initial_pool_size or 0, "used": 0}

    def allocate(self, nbytes):
        self._sizes["used"] += nbytes
        state.driver_pools.append(self._sizes)
        return len(state.driver_pools) - 1

    def deallocate(self, ptr, nbytes):
        self._sizes["used"] -= nbytes


class CudaAsyncViewMemoryResource:
    pass


class StatisticsResourceAdaptor:
    def __init__(self, upstream_mr):
        self._upstream = upstream_mr

    def get_upstream(self):
        return self._upstream


class PoolMemoryResource(StatisticsResourceAdaptor):
    def pool_size(self):
        return 1000


def rmm_cupy_allocator(size):
    raise NotImplementedError("only its identity is used")


N_DEVICES = 2
state = SimpleNamespace()


class Stream:
    def __init__(self):
        self.n_waits = 0

    def synchronize(self):
        self.n_waits += 1


class _OfThread(threading.local):
    def __init__(self):
        self.allocator, self.device, self.has_context, self.streams = None, 0, False, defaultdict(Stream)
        self.cuml_device = None  # that of its handle


def reset():
    global _local
    pool, _local = MemoryPool(), _OfThread()
    vars(state).update(pool=pool, allocator=pool.malloc, resource=CudaMemoryResource(), driver_pools=[])
    vars(state).update(contexts=set(), default_stream=Stream(), n_producer_waits=0)


reset()


def allocator():
    return _local.allocator or state.allocator


def set_allocator(allocator):
    if _local.allocator:
        raise ValueError("CuPy refuses this within using_allocator")
    state.allocator = allocator


@contextmanager
def using_allocator(allocator):
    before, _local.allocator = _local.allocator, allocator
    try:
        yield
    finally:
        _local.allocator = before


def get_device():
    return _local.device


def set_device(device):
    """Since CUDA 12, this makes a context."""
    assert 0 <= device < N_DEVICES
    _local.device, _local.has_context = device, True
    state.contexts.add(device)


def context():
    return int(_local.has_context)


def use_device(*arrays):
    """All work goes to the current device, which must hold its arrays."""
    set_device(_local.device)
    assert all(array.device.id == _local.device for array in arrays), "an array is on another device"


class Device:
    def __init__(self, device=None):
        self.id, self._before = get_device() if device is None else device, []

    def use(self):
        set_device(self.id)

    def __enter__(self):
        self._before.append(get_device())
        self.use()

    def __exit__(self, *_):
        set_device(self._before.pop())


def current_stream():
    return _local.streams[_local.device]


def enter_cuml(*arrays):
    """Its handle belongs to the thread, and its stream does not wait for the one that made these arrays."""
    use_device(*arrays)
    _local.cuml_device = _local.device if _local.cuml_device is None else _local.cuml_device
    assert _local.cuml_device == _local.device, "cuML's handle is of another device"
    assert all(array.stream.n_waits > array.waits_before for array in arrays), "no wait before cuML"
