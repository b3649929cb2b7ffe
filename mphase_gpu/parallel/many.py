"""``decode_many``: series that are already in memory."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sized
from contextlib import ExitStack
from typing import Any

from sklearn.base import clone

from ..backends.protocol import GPU_NAMES
from ..estimator.decoder import PhaseDecoder, concerns_of, settings_of
from ..estimator.devices import first_device
from ..estimator.frames import by_name
from ..estimator.groups import fit_together
from ..method.hardware.choice import backend_for
from ..method.hardware.speeds import GROUP_ROWS, Workload
from ..support.progress import Progress, counted
from .workers import Workers, in_groups

_CPU_TASK_ROWS = 520_000  # about what one group holds

_Outcome = tuple[Any, PhaseDecoder | Exception]


class Decoded(dict[Any, PhaseDecoder]):
    """The fitted model of each name, in the order given. ``errors`` has the exception of each that failed."""

    errors: dict[Any, Exception]


def _fit_all(series: list[tuple[Any, Any]], model: PhaseDecoder) -> list[_Outcome]:
    """A cluster's worker chooses its own backend, for its own share of the work."""
    share = Workload(sum(_n_rows(values) for _, values in series), len(series))
    chosen = backend_for(model.backend, share, first_device(values for _, values in series))
    return list(fit_together(series, clone(model).set_params(backend=chosen.name)))


def _n_rows(values: Any) -> int:
    return len(values) if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 else 1


def _outcomes(series: Mapping[Any, Any], model: PhaseDecoder, client: Any) -> Iterator[_Outcome]:
    sizes = list(map(_n_rows, series.values()))
    asked = model.backend
    with ExitStack() as stack:
        workers = Workers(stack, asked, None, client)
        workers.check()
        model.backend = workers.settle_backend(Workload(sum(sizes), len(sizes)), first_device(series.values()))
        runner = workers.gpus() or workers.for_arrays(sum(sizes), len(sizes))
        most = GROUP_ROWS if model.backend in GPU_NAMES else _CPU_TASK_ROWS
        for group, result in runner.map(
            _fit_all, in_groups(list(series.items()), sizes, runner.n_workers, most), model
        ):
            for name, outcome in [(name, result) for name, _ in group] if isinstance(result, Exception) else result:
                if isinstance(outcome, PhaseDecoder):
                    outcome.backend = asked
                yield name, outcome


def decode_many(
    series: Any, model: PhaseDecoder | None = None, client: Any = None, *, progress: Progress = False
) -> Decoded:
    """Fit a copy of ``model`` to each series, on all cores or GPUs of this machine, or on a Dask ``client``.

    Parameters
    ----------
    series : mapping of names to arrays or frames, or a wide DataFrame
        A wide frame has a column of returns for each stock. Blanks before a stock's first row and after its last
        are dropped. A long frame has a row for each time and name. For prices, see ``decode_market``.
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
    model = PhaseDecoder() if model is None else model
    series = by_name(series)
    if not isinstance(series, Mapping) or not isinstance(model, PhaseDecoder):
        raise TypeError(
            "decode_many takes a mapping of names to series, such as {'IBM': X}, or a wide frame, and a PhaseDecoder."
        )
    settings_of(model)
    template = clone(model)
    decoded = Decoded()
    outcomes = dict(counted(_outcomes(series, template, client), len(series), progress, "Decoding")) if series else {}
    decoded.errors = {}
    for name in series:
        if isinstance(outcome := outcomes[name], Exception):
            decoded.errors[name] = outcome
        else:
            decoded[name] = outcome
            for category, concern in concerns_of(outcome):
                warnings.warn(f"{name}: {concern}", category, stacklevel=2)
    return decoded
