"""Where the command's work runs: in this process, in others on this machine, or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from sklearn.base import clone

from .. import datasets
from ..estimator.decoder import PhaseDecoder
from ..method.hardware.choice import host_backend, must_compile
from ..parallel.cluster import SERIES_PER_GPU_TASK, as_finished, gpu_count, in_groups, local_client
from ..parallel.processes import Runner, own_processes
from ..parallel.watch import check_cluster, watching
from ..support.host import core_count, limit_threads
from ..support.startup import process
from .output.folder import Folder
from .overview import write_overview
from .staged import decode_in_stages
from .stocks import Job, Outcome, Stock, decode_stocks, failure

_WORTH_A_PROCESS, _WORTH_A_FORK = 4.0, 0.7  # estimated seconds of work, which are about what each takes to start
_STOCKS_PER_CPU_TASK, _MOST_PER_CPU_TASK = 6, 32  # more for small files, whose fits gain from a group
_BYTES_PER_CPU_TASK = 16e6
_TASKS_LEFT_PER_WORKER = 2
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
    return _bytes(stocks) / 2e7 + 0.04 * len(stocks) + 0.3 * pages


def _on_the_cores(job: Job) -> Job:
    return replace(job, model=clone(job.model).set_params(backend=host_backend(job.model.backend).name))


def _compile_once(backend: str) -> None:
    """Fill the kernels' cache here, where it is announced, so that the workers do not each compile."""
    if must_compile(backend):
        PhaseDecoder(backend="numba").fit(datasets.make("case2")[0])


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
        self._stack, self._asked, self._client = stack, count, scheduler
        self._n_gpus = 0 if scheduler else gpu_count(backend)
        self._cores: Runner | None = None
        self._gpus: Runner | None = None
        self._n_cores = 1
        if isinstance(scheduler, str):
            from distributed import Client

            try:
                self._client = stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
            except OSError as error:
                raise ConnectionError(f"No Dask scheduler answers at {scheduler}.") from error
        if scheduler:
            stack.enter_context(watching(self._client))

    def check(self, inputs: list[Path], out: Path) -> None:
        if self._client:
            check_cluster(self._client, inputs, out)

    def _start_cores(self, stocks: list[Stock], pages: int) -> Runner | None:
        worth = _WORTH_A_FORK if process.fork_server else _WORTH_A_PROCESS
        count = min(self._asked or min(core_count(), int(_seconds(stocks, pages) / worth)), len(stocks))
        if not self._cores and count > 1:
            self._cores, self._n_cores = self._stack.enter_context(own_processes(count, __name__)), count
        return self._cores

    def _start_gpus(self) -> Runner | None:
        """None for a single GPU, which this process drives."""
        if not self._gpus and self._n_gpus > 1:
            client = self._stack.enter_context(local_client(self._n_gpus, on_gpus=True, ahead=__name__))
            self._gpus = partial(in_groups, client)
        return self._gpus

    def _here(self, work: Work, stocks: list[Stock], job: Job) -> Iterator[Outcome]:
        with limit_threads(self._asked or 0):
            yield from work(stocks, job)

    def _on_the_cluster(self, work: Work, stocks: list[Stock], job: Job) -> Iterator[Outcome]:
        groups = tasks(stocks, max(len(self._client.nthreads()), 1), job.model.backend == "cuda")
        return _outcomes(in_groups(self._client, _do_all, groups, work, job))

    def do(self, work: Work, stocks: list[Stock], job: Job) -> Generator[Outcome, None, None]:
        if not stocks:
            return
        if self._client:
            yield from self._on_the_cluster(work, stocks, job)
        elif not (cores := self._start_cores(stocks, len(stocks) * job.pages)):
            yield from self._here(work, stocks, job)
        else:
            _compile_once(job.model.backend)
            groups = tasks(stocks, self._n_cores, False)
            if not self._n_gpus:
                yield from _outcomes(cores(_do_all, groups, work, job))
            elif work is decode_stocks:
                yield from decode_in_stages(cores, self._start_gpus(), groups, job)
            elif gpus := self._start_gpus():  # refits, which read, fit and write in one task
                yield from _outcomes(gpus(_do_all, tasks(stocks, self._n_gpus, True), work, job))
            else:
                yield from self._here(work, stocks, job)

    def do_without_fits(self, work: Work, stocks: list[Stock], job: Job, pages: int) -> Generator[Outcome, None, None]:
        """Such work gains nothing from a GPU, so it takes the cores."""
        if self._client:
            yield from self.do(work, stocks, job)
        elif stocks and (cores := self._start_cores(stocks, pages)):
            yield from _outcomes(cores(_do_all, tasks(stocks, self._n_cores, False), work, _on_the_cores(job)))
        else:
            yield from self._here(work, stocks, job)

    def write_overview(self, folder: Folder, test_links: bool) -> list[str]:
        if not self._client:
            return write_overview(folder, test_links, min(self._asked or core_count(), core_count()))
        ((_, result),) = as_finished(self._client, write_overview, [folder], test_links, 1)
        if isinstance(result, Exception):
            raise result
        return result
