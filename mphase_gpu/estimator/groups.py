"""Fitting many series in one process, in groups sized to the free memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, TypeVar

from ..backends.driver import Steps, together
from ..backends.protocol import Backend
from ..method.hardware.choice import get_backend
from ..method.hardware.memory import estimate_bytes
from .decoder import PhaseDecoder, begin_fit, fitted_to, settings_of
from .frames import Table, read_table

_Key = TypeVar("_Key")
_MOST_TOGETHER = 64
Outcome = PhaseDecoder | Exception


def fit_together(series: Iterable[tuple[_Key, Any]], template: PhaseDecoder) -> Iterator[tuple[_Key, Outcome]]:
    """Each series' model, or the error that stopped it, in order. Input is drawn one group at a time."""
    backend, settings, parameters = get_backend(template.backend), settings_of(template), template.get_params()
    # Half of what is free is left for the searches, which take their balls in groups of their own.
    with backend.session():
        budget = backend.free_bytes() / 2 if backend.shares_launches else 0
    group: list[tuple[_Key, Table]] = []
    held = 0
    for key, values in series:
        try:
            table = read_table(values)
        except Exception as error:
            yield from _fit_group(backend, group, parameters)
            group, held = [], 0
            yield key, error
            continue
        size = estimate_bytes(backend.name, table.rows.shape, settings) + table.rows.nbytes
        if group and (held + size > budget or _device(table) != _device(group[0][1])):
            yield from _fit_group(backend, group, parameters)
            group, held = [], 0
        group.append((key, table))
        held += size
        if not backend.shares_launches or len(group) == _MOST_TOGETHER:
            yield from _fit_group(backend, group, parameters)
            group, held = [], 0
    yield from _fit_group(backend, group, parameters)


def _device(table: Table) -> int | None:
    return table.rows.device.id if table.container.library else None


def _fit(backend: Backend, table: Table, parameters: dict[str, Any]) -> Steps[PhaseDecoder]:
    model = PhaseDecoder(**deepcopy(parameters))
    fit = yield from begin_fit(backend, table, None, settings_of(model))
    return fitted_to(model, table, fit, backend.name)


def _fit_group(
    backend: Backend, group: list[tuple[_Key, Table]], parameters: dict[str, Any]
) -> list[tuple[_Key, Outcome]]:
    if not group:
        return []
    with backend.session(group[0][1].rows):
        fitted = together(backend, [_fit(backend, table, parameters) for _, table in group])
    outcomes = [(key, outcome) for (key, _), outcome in zip(group, fitted, strict=True)]
    # A series may have run out only for what its company held.
    starved = [place for place, outcome in enumerate(fitted) if isinstance(outcome, MemoryError) and len(group) > 1]
    del fitted
    for place in starved:
        outcomes[place] = group[place][0], MemoryError()  # lets go of the traceback, and of the arrays in it
    for half in (starved[::2], starved[1::2]):
        for place, outcome in zip(half, _fit_group(backend, [group[place] for place in half], parameters), strict=True):
            outcomes[place] = outcome
    return outcomes
