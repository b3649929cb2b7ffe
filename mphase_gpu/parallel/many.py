"""``decode_many``: series that are already in memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..estimator.decoder import PhaseDecoder, concerns_of, settings_of
from ..estimator.groups import fit_together
from ..support.host import core_count, limit_threads
from .cluster import SERIES_PER_GPU_TASK, gpu_count, in_groups, local_client
from .processes import in_processes
from .watch import check_cluster, watching

_WORTH_PROCESSES = 50  # series; starting processes costs about as much as decoding that many stock-years

_Outcomes = list[tuple[Any, PhaseDecoder | Exception]]


class Decoded(dict[Any, PhaseDecoder]):
    """The fitted model of each name, in the order given. ``errors`` has the exception of each that failed."""

    errors: dict[Any, Exception]


def _fit_all(series: Iterable[tuple[Any, Any]], model: PhaseDecoder) -> _Outcomes:
    with limit_threads(1):
        return list(fit_together(series, model))


def _in_groups(run: Callable[..., Any], series: Mapping[Any, Any], model: PhaseDecoder, size: int) -> _Outcomes:
    names = list(series)
    groups = ([(name, series[name]) for name in names[first : first + size]] for first in range(0, len(names), size))
    outcomes: _Outcomes = []
    for group, result in run(_fit_all, groups, model):
        outcomes += [(name, result) for name, _ in group] if isinstance(result, Exception) else result
    return outcomes


def _on_cluster(client: Any, series: Mapping[Any, Any], model: PhaseDecoder) -> _Outcomes:
    with watching(client):
        check_cluster(client)
        return _in_groups(
            partial(in_groups, client), series, model, SERIES_PER_GPU_TASK if model.backend == "cuda" else 1
        )


def _on_this_machine(series: Mapping[Any, Any], model: PhaseDecoder) -> _Outcomes:
    gpus = gpu_count(model.backend)
    if gpus > 1 and len(series) > SERIES_PER_GPU_TASK:
        with local_client(gpus, on_gpus=True) as client:
            return _in_groups(partial(in_groups, client), series, model, SERIES_PER_GPU_TASK)
    if gpus or len(series) < 2:
        return list(fit_together(series.items(), model))
    workers = min(core_count(), len(series))
    if len(series) >= _WORTH_PROCESSES:
        return _in_groups(partial(in_processes, workers), series, model, 1)
    with ThreadPoolExecutor(workers) as pool:
        return [outcome for (outcome,) in pool.map(lambda item: _fit_all([item], model), series.items())]


def decode_many(series: Mapping[Any, Any], model: PhaseDecoder | None = None, client: Any = None) -> Decoded:
    """Fit a copy of ``model`` to each series, on all cores or GPUs of this machine, or on a Dask ``client``.

    A series that fails goes to the result's ``errors`` and stops no other.
    """
    model = PhaseDecoder() if model is None else model
    if not isinstance(series, Mapping) or not isinstance(model, PhaseDecoder):
        raise TypeError("decode_many takes a mapping of names to series, such as {'IBM': X}, and a PhaseDecoder.")
    settings_of(model)
    outcomes = dict(_on_this_machine(series, model) if client is None else _on_cluster(client, series, model))
    decoded = Decoded()
    decoded.errors = {}
    for name in series:
        if isinstance(outcome := outcomes[name], Exception):
            decoded.errors[name] = outcome
        else:
            decoded[name] = outcome
            for concern in concerns_of(outcome):
                warnings.warn(f"{name}: {concern}", ConvergenceWarning, stacklevel=2)
    return decoded
