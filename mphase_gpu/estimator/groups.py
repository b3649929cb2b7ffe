"""Fitting several series in one process, sharing the HFS launches on a GPU."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from sklearn.base import clone

from ..backends import get_backend
from ..backends.protocol import Backend
from ..method.memory import estimate_bytes
from ..method.pipeline import Fitting
from ..support.host import serial_blas
from .decoder import PhaseDecoder, begin_fit, settings_of, with_record
from .frames import Table, read_table
from .record import Record

_Key = TypeVar("_Key")
_MOST_TOGETHER = 64


def fit_together(
    series: Iterable[tuple[_Key, Any]], template: PhaseDecoder
) -> Iterator[tuple[_Key, PhaseDecoder | Exception]]:
    """Each series' model, or the error that stopped it. Input is drawn one group at a time."""
    backend = get_backend(template.backend)
    # The CPU gains nothing from company. On a GPU, half of what is free is left for the search itself.
    budget = backend.free_bytes() / 2 if backend.name == "cuda" else 0
    group: list[tuple[_Key, PhaseDecoder, Table, Fitting]] = []
    held = 0
    for key, values in series:
        try:
            model, table = clone(template), read_table(values)
            settings = settings_of(model)
            held += estimate_bytes(backend.name, table.rows.shape, settings)
            with serial_blas():
                group.append((key, model, table, begin_fit(backend, table, None, settings)))
        except Exception as error:
            yield key, error
        if held > budget or len(group) == _MOST_TOGETHER:
            yield from _finish(backend, group)
            group, held = [], 0
    yield from _finish(backend, group)


def _finish(
    backend: Backend, group: list[tuple[_Key, PhaseDecoder, Table, Fitting]]
) -> Iterator[tuple[_Key, PhaseDecoder | Exception]]:
    try:
        found = backend.segment([fitting.events for *_, fitting in group]) if group else []
    except MemoryError as error:
        if len(group) == 1:
            yield group[0][0], error
        else:
            for member in group:
                yield from _finish(backend, [member])
        return
    for (key, model, table, fitting), stretches in zip(group, found, strict=True):
        outcome: PhaseDecoder | Exception
        try:
            with serial_blas():
                outcome = with_record(
                    model, Record(fitting.finish(stretches), table.container, table.names, backend.name)
                )
        except Exception as error:
            outcome = error
        yield key, outcome
