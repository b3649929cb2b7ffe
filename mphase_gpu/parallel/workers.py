"""Which runner a job gets: this process, its threads, other processes, the GPUs, or a cluster."""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from ..backends.protocol import GPU_NAMES
from ..estimator.decoder import PhaseDecoder
from ..method.hardware.choice import backend_for, must_compile
from ..method.hardware.speeds import Workload, known_speeds
from ..support.host import core_count, thread_limit
from ..support.startup import process
from .runner import Here, Item, Runner, threads

_MOST_THREADS = 4  # more would queue for the GIL
_WORTH_PROCESSES = 2_000_000  # rows in memory; starting processes costs about as much as decoding that many
_WORTH_A_PROCESS, _WORTH_A_FORK = 4.0, 0.7  # estimated seconds of work, which are about what each takes to start


def _may_start_processes() -> bool:
    """Not from a worker of someone else's pool or cluster, which has its share of the cores already."""
    return multiprocessing.parent_process() is None and threading.current_thread() is threading.main_thread()


def in_groups(items: Sequence[Item], sizes: Sequence[float], n_parts: int, most: float) -> Iterator[list[Item]]:
    """Cut the items, in order, in a multiple of ``n_parts`` groups of about one size, and none much over ``most``."""
    ends = np.cumsum(sizes, dtype=float)
    n_groups = n_parts * max(int(np.ceil(ends[-1] / (most * n_parts))), 1) if len(items) else 0
    numbers = ((ends - np.asarray(sizes) / 2) * n_groups / max(ends[-1:].sum(), 1e-9)).astype(int)
    for places in np.split(np.arange(len(items)), np.flatnonzero(np.diff(numbers)) + 1) if len(items) else ():
        yield [items[at] for at in places]


class Workers:
    """Each runner is started when it is first asked for, and ends with ``stack``."""

    def __init__(
        self, stack: ExitStack, backend: str, count: int | None, cluster: Any, preload: str = __name__
    ) -> None:
        self._stack = stack
        self.backend = backend
        self._asked = count
        self._preload = preload
        self._cores: Runner | None = None
        self._gpus: Runner | None = None
        self._n_gpus, self._client = 0, cluster
        if cluster:
            self._connect()

    def _connect(self) -> None:
        from distributed import Client

        from .cluster import Cluster
        from .watch import watching

        if isinstance(address := self._client, str):
            try:
                self._client = self._stack.enter_context(Client(address, timeout=15, set_as_default=False))
            except OSError as error:
                raise ConnectionError(f"No Dask scheduler answers at {address}.") from error
        self._stack.enter_context(watching(self._client))
        self._cores = Cluster(self._client)

    @property
    def n_cores(self) -> int:
        """The cores that this process may use."""
        return min(self._asked or thread_limit() or core_count(), core_count())

    def check(self, inputs: Sequence[Path] = (), out: Path | None = None) -> None:
        if self._client:
            from .watch import check_cluster

            check_cluster(self._client, inputs, out)

    def settle_backend(self, job: Workload, device: int | None) -> str:
        """The backend for fits of that size, of rows on that device. A cluster's workers each choose their own."""
        if self._client:
            return self.backend
        backend = backend_for(self.backend, job, device, self.n_cores)
        self._n_gpus = int(backend.name in GPU_NAMES)
        if self._n_gpus and device is None and _may_start_processes():
            self._n_gpus = known_speeds().gpus_that_repay(job, backend.xp.cuda.runtime.getDeviceCount())
        return backend.name

    def gpus(self) -> Runner | None:
        """The runner for several GPUs: None unless the backend has been settled on CUDA.

        This process drives a single GPU itself.
        """
        if self._n_gpus > 1 and not self._gpus:
            from .cluster import OwnCluster, local_client

            self._gpus = OwnCluster(self._stack, partial(local_client, self._n_gpus, on_gpus=True, ahead=self._preload))
        return self._gpus or (Here(self._asked) if self._n_gpus else None)

    def _compile_once(self) -> None:
        """Fills the kernels' cache here, where that is announced, so that the workers do not each compile."""
        if must_compile(self.backend):
            PhaseDecoder(backend="numba").fit(datasets.make("case2")[0])

    def for_arrays(self, n_rows: int, n_items: int) -> Runner:
        """The runner for work on rows that are in memory, and whose results stay there."""
        count = min(self.n_cores, n_items)
        if self._cores or count < 2:
            return self._cores or Here(self._asked)
        if count > _MOST_THREADS and n_rows >= _WORTH_PROCESSES and _may_start_processes():
            from .processes import warm_processes

            self._compile_once()
            return warm_processes(count, os.getpid())
        return self._stack.enter_context(threads(min(count, _MOST_THREADS), self.n_cores))

    def for_files(self, seconds: float, n_items: int) -> Runner:
        """The runner for work that reads or writes files, and is estimated to take one core that long."""
        worth = _WORTH_A_FORK if process.fork_server else _WORTH_A_PROCESS
        count = min(self._asked or min(core_count(), int(seconds / worth)), n_items)
        if not self._cores and count > 1:
            from .processes import own_processes

            self._compile_once()
            self._cores = self._stack.enter_context(own_processes(count, self._preload))
        return self._cores or Here(self._asked)
