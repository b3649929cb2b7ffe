"""``decode_many``: series that are already in memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sklearn.base import clone

from ..estimator.decoder import PhaseDecoder, concerns_of, settings_of
from ..estimator.devices import is_on_gpu
from ..estimator.groups import fit_together
from ..support.host import core_count, limit_threads, serial_blas
from ..support.progress import Progress, counted
from .cluster import SERIES_PER_GPU_TASK, gpu_count, in_groups, local_client
from .processes import in_processes
from .watch import check_cluster, watching

_WORTH_PROCESSES = 50  # series; starting processes costs about as much as decoding that many stock-years

_ROWS_PER_CPU_TASK = 40_000

_Outcome = tuple[Any, PhaseDecoder | Exception]


class Decoded(dict[Any, PhaseDecoder]):
    """The fitted model of each name, in the order given. ``errors`` has the exception of each that failed."""

    errors: dict[Any, Exception]


def _fit_all(series: Iterable[tuple[Any, Any]], model: PhaseDecoder) -> list[_Outcome]:
    with limit_threads(1):
        return list(fit_together(series, model))


def _in_groups(
    run: Callable[..., Any], series: Mapping[Any, Any], model: PhaseDecoder, size: int
) -> Iterator[_Outcome]:
    names = list(series)
    groups = ([(name, series[name]) for name in names[first : first + size]] for first in range(0, len(names), size))
    for group, result in run(_fit_all, groups, model):
        yield from [(name, result) for name, _ in group] if isinstance(result, Exception) else result


def _cpu_group_size(series: Mapping[Any, Any], workers: int) -> int:
    """Each task costs a round trip, which for a short series is a good part of its time."""
    rows = max(len(values) if hasattr(values, "__len__") else 1 for values in series.values())
    return max(1, min(_ROWS_PER_CPU_TASK // max(rows, 1), len(series) // (8 * workers)))


def _on_cluster(client: Any, series: Mapping[Any, Any], model: PhaseDecoder) -> Iterator[_Outcome]:
    with watching(client):
        check_cluster(client)
        size = (
            SERIES_PER_GPU_TASK if model.backend == "cuda" else _cpu_group_size(series, max(len(client.nthreads()), 1))
        )
        yield from _in_groups(partial(in_groups, client), series, model, size)


def _on_this_machine(series: Mapping[Any, Any], model: PhaseDecoder) -> Iterator[_Outcome]:
    gpus, workers = gpu_count(model.backend), min(core_count(), len(series))
    if gpus > 1 and len(series) > SERIES_PER_GPU_TASK and not any(map(is_on_gpu, series.values())):
        with local_client(gpus, on_gpus=True) as client:
            yield from _in_groups(partial(in_groups, client), series, model, SERIES_PER_GPU_TASK)
    elif gpus or workers < 2:
        yield from fit_together(series.items(), model)
    elif len(series) >= _WORTH_PROCESSES:
        yield from _in_groups(partial(in_processes, workers), series, model, _cpu_group_size(series, workers))
    else:
        with serial_blas(), ThreadPoolExecutor(workers) as pool:
            yield from (outcome for (outcome,) in pool.map(lambda item: _fit_all([item], model), series.items()))


def decode_many(
    series: Mapping[Any, Any], model: PhaseDecoder | None = None, client: Any = None, *, progress: Progress = False
) -> Decoded:
    """Fit a copy of ``model`` to each series, on all cores or GPUs of this machine, or on a Dask ``client``.

    A series that fails goes to the result's ``errors`` and stops no other. ``progress`` is True for a bar, or a
    function that is called with how many are done and the total.
    """
    model = PhaseDecoder() if model is None else model
    if not isinstance(series, Mapping) or not isinstance(model, PhaseDecoder):
        raise TypeError("decode_many takes a mapping of names to series, such as {'IBM': X}, and a PhaseDecoder.")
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
