"""Stand-ins for CuPy's devices, streams and allocators, and for RMM."""

import threading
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
    def __init__(self, initial_pool_size=None, release_threshold=None):
        pass


class PoolMemoryResource:
    def pool_size(self):
        return 1000


def rmm_cupy_allocator(size):
    raise NotImplementedError("only its identity is used")


state = SimpleNamespace()


def reset():
    pool = MemoryPool()
    vars(state).update(pool=pool, allocator=pool.malloc, device=0, resource=CudaMemoryResource(), waits=[])


reset()


class _OfThread(threading.local):
    allocator = None


_local = _OfThread()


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


class Device:
    def __init__(self, device=None):
        self.id, self._before = state.device if device is None else device, []

    def __enter__(self):
        self._before.append(state.device)
        state.device = self.id

    def __exit__(self, *_):
        state.device = self._before.pop()


def has_waited_for(*arrays):
    """cuML's stream does not wait for ours, so the host must have, since it asked for these arrays."""
    return all("current" in state.waits[array.waits_before :] for array in arrays)


def stream(name):
    return SimpleNamespace(synchronize=lambda: state.waits.append(name))
