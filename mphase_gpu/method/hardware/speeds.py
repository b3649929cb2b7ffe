"""How long a job would take on the GPU and on the CPU: as ``mphase doctor`` measured it here, or else by estimate."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...support.files import atomic_write
from ...support.version import __version__

GROUP_ROWS = 16_000_000  # that fill a GPU: 176 stock-years, or three thousand daily histories
_CORES_IN_ONE_FIT = 4  # beyond which a fit gains nothing
_CLUSTER_START = 6.0  # seconds for dask-cuda's processes, before each starts its GPU


class Workload(NamedTuple):
    n_rows: int  # of all series
    n_series: int = 1


class Speeds(NamedTuple):
    """Seconds. The CPU's are of one core."""

    gpu_start: float  # importing CuPy and cuML, and the trial
    gpu_group: float  # the launches and waits of a group, however small
    gpu_series: float  # the host's work for each of its series
    gpu_row: float
    cpu_series: float
    cpu_row: float
    margin: float  # how many times as fast the GPU must be, to be chosen

    def on_gpus(self, job: Workload, n_gpus: int = 1, is_started: bool = False) -> float:
        n_groups = -(-job.n_rows // GROUP_ROWS)
        work = self.gpu_group * n_groups + self.gpu_series * job.n_series + self.gpu_row * job.n_rows
        if n_gpus > 1:
            return _CLUSTER_START + self.gpu_start + work / n_gpus
        return work if is_started else self.gpu_start + work

    def on_cores(self, job: Workload, n_cores: int) -> float:
        n_used = min(n_cores, max(job.n_series, _CORES_IN_ONE_FIT))
        return (self.cpu_series * job.n_series + self.cpu_row * job.n_rows) / n_used

    def gpu_repays(self, job: Workload, n_cores: int, is_started: bool) -> bool:
        return self.margin * self.on_gpus(job, 1, is_started) < self.on_cores(job, n_cores)

    def gpus_that_repay(self, job: Workload, n_gpus: int) -> int:
        """How many GPUs repay their start, in a process that has started one. Each gets a full group at least."""
        count = min(n_gpus, job.n_rows // GROUP_ROWS)
        return count if count > 1 and self.margin * self.on_gpus(job, count) < self.on_gpus(job, 1, True) else 1


# The host's and the CPU's were measured, and the device's are a rough roofline. docs/gpu.md derives them.
ESTIMATED = Speeds(
    gpu_start=4.0, gpu_group=0.25, gpu_series=2e-4, gpu_row=3e-8, cpu_series=1e-3, cpu_row=5e-7, margin=1.5
)
MEASURED_MARGIN = 1.1


def speeds_file() -> Path:
    """One for each machine, release and choice of GPUs. Finding it touches no device, since that takes seconds."""
    cards = sorted(Path("/proc/driver/nvidia/gpus").glob("*/information"))
    models = [card.read_text().splitlines()[0] for card in cards]
    setting = json.dumps([platform.node(), __version__, os.environ.get("CUDA_VISIBLE_DEVICES"), models])
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mphase_gpu")
    return folder / f"speeds-{hashlib.sha256(setting.encode()).hexdigest()[:12]}.json"


def known_speeds() -> Speeds:
    with suppress(OSError, ValueError, TypeError, IndexError, RuntimeError):  # none were stored, or they are damaged
        return Speeds(*map(float, Speeds(**json.loads(speeds_file().read_text()))))
    return ESTIMATED


def store_speeds(speeds: Speeds) -> Path:
    path = speeds_file()
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(json.dumps(speeds._asdict(), indent=1).encode())
    return path
