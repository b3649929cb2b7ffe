"""What ``mphase doctor`` measures of a GPU that works: whole fits, beside the CPU's."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import nnls

from ..datasets import accuracy
from ..estimator.decoder import PhaseDecoder
from ..estimator.groups import fit_together
from ..method.hardware.checkup import SMALLEST, trial_rows
from ..method.hardware.choice import cpu_backend
from ..method.hardware.speeds import MEASURED_MARGIN, Speeds
from ..support.host import limit_threads

_Result = TypeVar("_Result")
GROUP = 8
_ROWS_A_SHORT_SERIES = 400  # of those asked for; by default there are 250 short series


class Check(NamedTuple):
    """A line of the report. The CPU's time is of one core."""

    stage: str
    agrees: bool
    gpu_ms: float | None
    cpu_ms: float | None
    error: str = ""
    rows: int = 0
    series: int = 1


def n_balls_for(n_rows: int) -> int:
    return min(100, n_rows // 50)


def in_ms(seconds: float) -> float:
    return round(1e3 * seconds, 2)


def timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    """The result of ``work``, and the milliseconds that it took."""
    work()  # the first time compiles
    began = time.perf_counter()
    return work(), in_ms(time.perf_counter() - began)


def _labels(series: list[np.ndarray], backend: str) -> tuple[list[Any], float]:
    """Each series' labels or its error, and the milliseconds that they took."""
    model = PhaseDecoder(n_balls=n_balls_for(len(series[0])), backend=backend)

    def work() -> list[Any]:
        fitted = (outcome for _, outcome in fit_together(enumerate(series), model))
        return [outcome if isinstance(outcome, Exception) else outcome.labels_ for outcome in fitted]

    with warnings.catch_warnings(action="ignore"), limit_threads(1):
        return timed(work)


def _check(stage: str, n_rows: int, n_series: int, backend: str) -> Check:
    series = [trial_rows(n_rows + seed % 37, seed) for seed in range(n_series)]
    ours, gpu_ms = _labels(series, backend)
    theirs, cpu_ms = _labels(series, cpu_backend().name)
    errors = [repr(each) for each in ours + theirs if isinstance(each, Exception)]
    agrees = not errors and min(map(accuracy, theirs, ours)) > 0.99
    return Check(stage, agrees, gpu_ms, cpu_ms, " ".join(errors[:1]), sum(map(len, series)), n_series)


class Timings(NamedTuple):
    alone: Check
    short_series: Check
    by_cuml: Check
    by_our_kernels: Check

    @classmethod
    def measure(cls, n_rows: int) -> Timings:
        n_short = max(n_rows // _ROWS_A_SHORT_SERIES, 2 * GROUP)
        return cls(
            alone=_check("a whole fit", n_rows, 1, "cuml"),
            short_series=_check("many short series", min(n_rows, SMALLEST), n_short, "cuda"),
            by_cuml=_check(f"{GROUP} by cuML", n_rows, GROUP, "cuml"),
            by_our_kernels=_check(f"a group of {GROUP}", n_rows, GROUP, "cuda"),
        )

    def speeds(self, gpu_start: float) -> Speeds:
        """Fits seconds = a + b series + c rows, with no term below zero. The CPU has no term for a group."""
        checks = self.alone, self.short_series, self.by_our_kernels
        sizes = np.array([(1, check.series, check.rows) for check in checks], float)
        on_gpu, on_cpu = np.array([(check.gpu_ms, check.cpu_ms) for check in checks]).T / 1e3
        gpu_group, gpu_series, gpu_row = nnls(sizes / on_gpu[:, None], np.ones(len(checks)))[0].tolist()
        cpu_series, cpu_row = nnls(sizes[:, 1:] / on_cpu[:, None], np.ones(len(checks)))[0].tolist()
        return Speeds(gpu_start, gpu_group, gpu_series, gpu_row, cpu_series, cpu_row, MEASURED_MARGIN)
