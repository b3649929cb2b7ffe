"""``decode_many``: series that are already in memory."""

from __future__ import annotations

import multiprocessing
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sklearn.base import clone

from ..estimator.decoder import PhaseDecoder, concerns_of, settings_of
from ..estimator.devices import is_on_gpu
from ..estimator.frames import by_name
from ..estimator.groups import fit_together
from ..method.hardware.choice import backend_for
from ..support.host import core_count, limit_threads, serial_blas, thread_limit
from ..support.progress import Progress, counted
from .cluster import SERIES_PER_GPU_TASK, gpu_count, in_groups, local_client
from .processes import in_processes
from .watch import check_cluster, watching

_MOST_THREADS = 4  # more would queue for the GIL
_WORTH_PROCESSES = 2_000_000  # rows; starting processes costs about as much as decoding that many
_ROWS_PER_CPU_TASK = 520_000  # about what one group holds

_Outcome = tuple[Any, PhaseDecoder | Exception]


class Decoded(dict[Any, PhaseDecoder]):
    """The fitted model of each name, in the order given. ``errors`` has the exception of each that failed."""

    errors: dict[Any, Exception]


def _fit_all(series: Iterable[tuple[Any, Any]], model: PhaseDecoder, threads: int = 1) -> list[_Outcome]:
    with limit_threads(threads):
        return list(fit_together(series, model))


def _in_groups(
    run: Callable[..., Any], series: Mapping[Any, Any], model: PhaseDecoder, size: int
) -> Iterator[_Outcome]:
    names = list(series)
    groups = ([(name, series[name]) for name in names[first : first + size]] for first in range(0, len(names), size))
    for group, result in run(_fit_all, groups, model):
        yield from [(name, result) for name, _ in group] if isinstance(result, Exception) else result


def _cpu_group_size(series: Mapping[Any, Any], workers: int) -> int:
    """Large, since Python runs once for a group, and the same number for every worker."""
    rounds = -(-_n_rows(series) // (_ROWS_PER_CPU_TASK * workers))
    return -(-len(series) // (workers * max(rounds, 1)))


def _n_rows(series: Mapping[Any, Any]) -> int:
    return sum(
        len(values) if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 else 1
        for values in series.values()
    )


def _may_start_processes() -> bool:
    """Not from a worker of someone else's pool or cluster, which has its share of the cores already."""
    return multiprocessing.parent_process() is None and threading.current_thread() is threading.main_thread()


def _on_cluster(client: Any, series: Mapping[Any, Any], model: PhaseDecoder) -> Iterator[_Outcome]:
    with watching(client):
        check_cluster(client)
        size = (
            SERIES_PER_GPU_TASK if model.backend == "cuda" else _cpu_group_size(series, max(len(client.nthreads()), 1))
        )
        yield from _in_groups(partial(in_groups, client), series, model, size)


def _on_this_machine(series: Mapping[Any, Any], model: PhaseDecoder) -> Iterator[_Outcome]:
    n_rows, is_on_device = _n_rows(series), any(map(is_on_gpu, series.values()))
    model.backend, asked = backend_for(model.backend, n_rows, len(series), is_on_device).name, model.backend
    for name, outcome in _with_backend(series, model, n_rows, is_on_device):
        if isinstance(outcome, PhaseDecoder):
            outcome.backend = asked
        yield name, outcome


def _with_backend(
    series: Mapping[Any, Any], model: PhaseDecoder, n_rows: int, is_on_device: bool
) -> Iterator[_Outcome]:
    gpus, workers = gpu_count(model.backend), min(thread_limit() or core_count(), len(series))
    if gpus > 1 and len(series) > SERIES_PER_GPU_TASK and not is_on_device and _may_start_processes():
        with local_client(gpus, on_gpus=True) as client:
            yield from _in_groups(partial(in_groups, client), series, model, SERIES_PER_GPU_TASK)
    elif gpus or workers < 2:
        yield from fit_together(series.items(), model)
    elif workers > _MOST_THREADS and n_rows >= _WORTH_PROCESSES and _may_start_processes():
        yield from _in_groups(partial(in_processes, workers), series, model, _cpu_group_size(series, workers))
    else:
        workers, items = min(workers, _MOST_THREADS), list(series.items())
        size, pool = _cpu_group_size(series, workers), ThreadPoolExecutor(workers)
        share = max((thread_limit() or core_count()) // workers, 1)
        try:
            with serial_blas():
                for outcomes in pool.map(
                    lambda at: _fit_all(items[at : at + size], model, share), range(0, len(items), size)
                ):
                    yield from outcomes
        finally:
            pool.shutdown(cancel_futures=True)


def decode_many(
    series: Any, model: PhaseDecoder | None = None, client: Any = None, *, progress: Progress = False
) -> Decoded:
    """Fit a copy of ``model`` to each series, on all cores or GPUs of this machine, or on a Dask ``client``.

    Parameters
    ----------
    series : mapping of names to arrays or frames, or a wide DataFrame
        A wide frame has a column of returns for each stock. Blanks before a stock's first row and after its last
        are dropped. For prices, see ``decode_market``.
    model : PhaseDecoder, optional
    client : dask.distributed.Client, optional
    progress : bool or function
        True for a bar, or a function that is called with how many are done and the total.

    Returns
    -------
    dict
        The fitted model of each name. A series that fails goes to its ``errors`` and stops no other.

    Examples
    --------
    >>> decoded = mp.decode_many({"long": mp.datasets.make("case4")[0], "short": [1.0, 2.0]})
    >>> list(decoded), list(decoded.errors)
    (['long'], ['short'])
    """
    model, series = PhaseDecoder() if model is None else model, by_name(series)
    if not isinstance(series, Mapping) or not isinstance(model, PhaseDecoder):
        raise TypeError(
            "decode_many takes a mapping of names to series, such as {'IBM': X}, or a wide frame, and a PhaseDecoder."
        )
    settings_of(model)
    template, decoded = clone(model), Decoded()
    work = _on_this_machine(series, template) if client is None else _on_cluster(client, series, template)
    outcomes, decoded.errors = dict(counted(work, len(series), progress, "Decoding")) if series else {}, {}
    for name in series:
        if isinstance(outcome := outcomes[name], Exception):
            decoded.errors[name] = outcome
        else:
            decoded[name] = outcome
            for category, concern in concerns_of(outcome):
                warnings.warn(f"{name}: {concern}", category, stacklevel=2)
    return decoded
