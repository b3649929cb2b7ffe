"""Fitting many series in one process, in groups sized to the memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import GPU_NAMES, Backend
from ..method.fit import Fit
from ..method.hardware.choice import get_backend
from ..method.hardware.memory import check_memory, estimate_bytes
from ..method.pipeline import fit_group
from ..method.rows.embedding import FEWEST_ROWS
from ..method.rows.imputing import Imputer
from ..method.settings import Settings
from .decoder import PhaseDecoder, fitted_to, settings_of, with_blanks_filled
from .frames import Table, on_device, read_table
from .mistakes import times_to_check_for_eras

_Key = TypeVar("_Key")
_MOST_TOGETHER = 8192
_CPU_BYTES = 128 << 20  # a larger group spares no more Python
_LONG_ON_A_CPU = 30_000  # rows; the Python of such a series is too small a share to be worth the memory of company
Outcome = PhaseDecoder | Exception


def _budget(backend: Backend, table: Table) -> float:
    """Half of a GPU's free memory is left for the searches, which take their balls in groups of their own."""
    if backend.name not in GPU_NAMES:
        return _CPU_BYTES * (len(table.rows) < _LONG_ON_A_CPU)
    with backend.session(table.rows):
        return backend.free_bytes() / 2


def _kind(table: Table) -> tuple[int, bool, int | None]:
    """What cannot share a group. Series that are too short are set apart, so that they halve none."""
    return table.rows.shape[1], len(table.rows) < FEWEST_ROWS, table.rows.device.id if on_device(table.rows) else None


class Fitted(NamedTuple):
    table: Table  # with its blanks filled, where that was asked for
    fit: Fit
    imputer: Imputer | None
    host_labels: np.ndarray | None  # where the checks of the fit will read them


def fit_tables(
    backend: Backend, settings: Settings, tables: Iterable[tuple[_Key, Table | Exception]]
) -> Iterator[tuple[_Key, Fitted | Exception]]:
    """Each table's fit, or the error that stopped it, in order. Input is drawn one group at a time."""
    group: list[tuple[_Key, Table | Exception]] = []
    room = 0.0

    def finished() -> list[tuple[_Key, Fitted | Exception]]:
        outcomes: dict[int, Any] = {place: table for place, (_, table) in enumerate(group)}
        kinds = {place: _kind(table) for place, table in outcomes.items() if isinstance(table, Table)}
        for kind in set(kinds.values()):
            places = [place for place, its_kind in kinds.items() if its_kind == kind]
            outcomes.update(zip(places, _fit(backend, [outcomes[at] for at in places], settings), strict=True))
        keys = [key for key, _ in group]
        group.clear()
        return list(zip(keys, outcomes.values(), strict=True))

    for key, table in tables:
        if isinstance(table, Exception):
            group.append((key, table))
            continue
        size = estimate_bytes(backend.name, table.rows.shape, settings) + table.rows.nbytes
        if size > room or len(group) >= _MOST_TOGETHER:
            yield from finished()
            room = _budget(backend, table)
        group.append((key, table))
        room -= size
        if room <= 0:
            yield from finished()
    yield from finished()


def _table_or_error(values: Any) -> Table | Exception:
    try:
        return read_table(values)
    except Exception as error:
        return error


def fit_together(series: Iterable[tuple[_Key, Any]], template: PhaseDecoder) -> Iterator[tuple[_Key, Outcome]]:
    """Each series' model, or the error that stopped it, in order."""
    backend = get_backend(template.backend)
    settings = settings_of(template)
    blank = PhaseDecoder(**template.get_params())
    for key, outcome in fit_tables(backend, settings, ((key, _table_or_error(values)) for key, values in series)):
        if isinstance(outcome, Exception):
            yield key, outcome
        else:
            table, fit, imputer, host_labels = outcome
            yield key, fitted_to(fresh_copy(blank), settings, table, fit, backend.name, imputer, host_labels)


def _labels_to_check(backend: Backend, tables: list[Table], fits: list[Fit]) -> list[np.ndarray | None]:
    """The labels that the check for eras will read, fetched in one transfer and not one for each series."""
    places = [at for at, table in enumerate(tables) if times_to_check_for_eras(table) is not None]
    fetched = backend.fetch(Ragged.of([fits[at].labels for at in places])) if places else []
    by_place = dict(zip(places, fetched, strict=True))
    return [by_place.get(at) for at in range(len(fits))]


def _fit(backend: Backend, tables: list[Table], settings: Settings) -> list[Fitted | Exception]:
    """A group that fails is halved, until the series at fault stands alone or the rest fit in memory."""
    try:
        with backend.session(tables[0].rows):
            check_memory(backend, max(table.rows.shape for table in tables), settings)
            filled, imputers = with_blanks_filled(backend, tables, settings)
            fits = fit_group(backend, [table.cut() for table in filled], deepcopy(settings))
            labels = _labels_to_check(backend, filled, fits)
    except Exception as error:
        if len(tables) == 1:
            return [error]
    else:
        return list(map(Fitted, filled, fits, imputers, labels))
    half = len(tables) // 2  # out here the traceback is gone, and with it the failed attempt's arrays
    return _fit(backend, tables[:half], settings) + _fit(backend, tables[half:], settings)


def fresh_copy(blank: PhaseDecoder) -> PhaseDecoder:
    """A copy of a model that is not fitted. ``clone`` takes twenty times as long."""
    return PhaseDecoder(
        **{
            name: value if type(value) in (int, float, str, bool, type(None)) else deepcopy(value)
            for name, value in vars(blank).items()
        }
    )
