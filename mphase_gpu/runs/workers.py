"""Where the command's work runs: in this process, in others on this machine, or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from sklearn.base import clone

from .. import datasets
from ..estimator.decoder import PhaseDecoder
from ..method.hardware.choice import host_backend
from ..parallel.cluster import SERIES_PER_GPU_TASK, as_finished, gpu_count, in_groups, local_client
from ..parallel.processes import in_own_processes
from ..parallel.watch import check_cluster, watching
from ..support.host import core_count, limit_threads
from .output.folder import Folder
from .overview import write_overview
from .staged import decode_in_stages
from .stocks import Job, Outcome, Stock, decode_stocks, failure

_WORTH_A_CLUSTER = 15  # estimated seconds of work
_WORTH_A_PROCESS = 5
_STOCKS_PER_CPU_TASK, _MOST_PER_CPU_TASK = 6, 32  # more for small files, whose fits gain from a group
_BYTES_PER_CPU_TASK = 16e6
_TASKS_LEFT_PER_WORKER = 6
Work = Callable[[list[Stock], Job], Iterator[Outcome]]


def _do_all(stocks: list[Stock], work: Work, job: Job) -> list[Outcome]:
    return list(work(stocks, job))


def _outcomes(results: Generator[tuple[list[Stock], Any], None, None]) -> Iterator[Outcome]:
    with closing(results):
        for group, result in results:
            yield from [failure(stock, result) for stock in group] if isinstance(result, Exception) else result


def _bytes(stocks: list[Stock]) -> int:
    return sum(path.stat().st_size for path in {path for stock in stocks for path in stock.paths} if path.exists())


def _seconds(stocks: list[Stock], pages: int) -> float:
    return _bytes(stocks) / 1.2e7 + 0.08 * len(stocks) + 0.4 * pages


def _on_the_cores(job: Job) -> Job:
    return replace(job, model=clone(job.model).set_params(backend=host_backend(job.model.backend).name))


def _compile_once(backend: str) -> None:
    """Fill the kernels' cache here, where it is announced, so that the workers do not each compile."""
    PhaseDecoder(backend=backend).fit(datasets.make("case2")[0])


def tasks(stocks: list[Stock], workers: int, on_gpus: bool) -> Iterator[list[Stock]]:
    """Each task costs the scheduler time, so they start large. They shrink so that the workers end together."""
    # Each task reads its file anew, so the symbols of one file go in few tasks.
    least = -(
        -max(len(list(same)) for _, same in groupby(stocks, lambda stock: stock.paths or stock.name)) // (4 * workers)
    )
    size_of_a_file = _bytes(stocks) / max(len(stocks), 1) or _BYTES_PER_CPU_TASK
    first, most = 0, int(min(max(_BYTES_PER_CPU_TASK / size_of_a_file, _STOCKS_PER_CPU_TASK), _MOST_PER_CPU_TASK))
    while (left := len(stocks) - first) > 0:
        if on_gpus:
            size = min(SERIES_PER_GPU_TASK, -(-len(stocks) // workers))
        else:
            size = min(most, left // (_TASKS_LEFT_PER_WORKER * workers))
        yield stocks[first : (first := first + max(size, least))]


class Workers:
    def __init__(self, stack: ExitStack, backend: str, count: int | None, scheduler: Any) -> None:
        self._stack, self._asked, self._remote = stack, count, bool(scheduler)
        self._gpus = 0 if scheduler else gpu_count(backend)
        self._count, self._on_gpus = count or core_count(), bool(scheduler) and backend == "cuda"
        self._gpu_client: Any = None
        self._client: Any = scheduler
        if isinstance(scheduler, str):
            from distributed import Client

            try:
                self._client = stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
            except OSError as error:
                raise ConnectionError(f"No Dask scheduler answers at {scheduler}.") from error
        if scheduler:
            stack.enter_context(watching(self._client))

    def check(self, inputs: list[Path], out: Path) -> None:
        if self._remote:
            check_cluster(self._client, inputs, out)

    def do(self, work: Work, stocks: list[Stock], job: Job) -> Generator[Outcome, None, None]:
        count, seconds = min(self._count, len(stocks)), _seconds(stocks, len(stocks) * job.pages)
        if not self._client and count > 1 and (self._asked or seconds > _WORTH_A_CLUSTER):
            self._client = self._stack.enter_context(local_client(count, on_gpus=False, ahead=__name__))
            if self._gpus > 1:
                self._gpu_client = self._stack.enter_context(local_client(self._gpus, on_gpus=True, ahead=__name__))
            _compile_once(_on_the_cores(job).model.backend)
        if self._client and stocks:
            groups = tasks(stocks, max(len(self._client.nthreads()), 1), self._on_gpus)
            if self._gpus and work is decode_stocks:
                yield from decode_in_stages(self._client, self._gpu_client, groups, job)
            elif self._gpus:  # refits, which read, fit and write in one task
                client, groups = self._gpu_client, tasks(stocks, self._gpus, True)
                yield from _outcomes(in_groups(client, _do_all, groups, work, job)) if client else work(stocks, job)
            else:
                yield from _outcomes(in_groups(self._client, _do_all, groups, work, job))
        else:
            with limit_threads(self._asked or 0):
                yield from work(stocks, job)

    def do_without_fits(self, work: Work, stocks: list[Stock], job: Job, pages: int) -> Generator[Outcome, None, None]:
        """Such work gains nothing from a GPU, so it takes the cores, in processes that start sooner than a cluster."""
        if self._remote:
            yield from self.do(work, stocks, job)
            return
        count = min(self._asked or min(core_count(), int(_seconds(stocks, pages) / _WORTH_A_PROCESS)), len(stocks))
        if count > 1:
            job = _on_the_cores(job)
            yield from _outcomes(in_own_processes(count, _do_all, tasks(stocks, count, False), work, job))
        else:
            with limit_threads(self._asked or 0):
                yield from work(stocks, job)

    def write_overview(self, folder: Folder, test_links: bool) -> list[str]:
        threads = 1 if self._remote else min(self._count, core_count())
        if not self._client:
            return write_overview(folder, test_links, threads)
        ((_, result),) = as_finished(self._client, write_overview, [folder], test_links, threads)
        if isinstance(result, Exception):
            raise result
        return result
