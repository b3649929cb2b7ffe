"""``walk_forward``: each row judged by a model that has seen only its past."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone

from ..backends.groups import stacked
from ..backends.protocol import Backend
from ..backends.requests import Filter
from ..method.hardware.choice import backend_for, get_backend
from ..method.hardware.speeds import Workload
from ..method.labelling import online_labels
from ..method.numbering import Numbering
from ..method.refinement.model import Model
from ..method.refinement.stand_in import with_both_stand_ins
from ..method.rows.embedding import FEWEST_ROWS, Rows, prepare_new, surveyed
from ..method.rows.imputing import filled
from ..support.checks import require, require_count
from ..support.progress import Progress, counted
from . import mistakes
from .decoder import PhaseDecoder, record_of, settings_of, with_record
from .devices import beside, first_device
from .frames import Table, read_table, to_host
from .groups import Outcome, fit_together
from .record import NOT_REFINED, Record

_FILTERED_TOGETHER = 200_000  # rows


class _Walk:
    """One series, and what its windows have shown so far.

    A model serves for two steps. Its weight rises through the first and falls through the second, so that a refit
    moves nothing at once.
    """

    def __init__(self, name: Any, table: Table, backend: Backend, model: PhaseDecoder, window: int, step: int) -> None:
        self.name = name
        self.table = table
        self._window = window
        self._step = step
        with backend.session(table.rows):
            (self.rows,), survey = surveyed(backend, [table.cut()], moments=False)
            missing = backend.fetch(survey.missing)[0]
        listed = len(missing) if missing.all() else int(missing.argmin())
        if model.missing == "partial":
            listed = int(np.isnan(to_host(table.rows)).all(axis=1).argmin())
        enough = min(window, max(window // 2, FEWEST_ROWS + model.lags))
        self.days = [today for today in range(window, len(missing), step) if today - listed >= enough]
        self.model = clone(model).set_params(
            order_by=settings_of(model).ordering_column(table.names, self.rows.shape[1])
        )
        self.model.n_phases = self.n_phases = self._first_count() if model.n_phases == "auto" else int(model.n_phases)
        self._numbering = Numbering(self.n_phases, by_means=model.order_by is not None)
        self._sums = np.zeros((len(missing), self.n_phases))
        self._weights = np.zeros((len(missing), 1))
        self._earlier: np.ndarray | None = None

    def _first_count(self) -> int:
        """The number of phases of the first window that can be fitted. A quiet one must leave room for a crisis."""
        for today in self.days:
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # the walk will tell of this window
                return max(clone(self.model).fit(self.before(today)).n_phases_, 2)
        return 2

    def before(self, today: int) -> Any:
        return self.rows[today - self._window : today]

    def seen(self, today: int) -> Any:
        return self.rows[today - self._window : today + 2 * self._step]

    def filtering(self, record: Record) -> Model:
        lacks_a_phase = record.fit.n_phases < self.n_phases and self.model.order_by is None
        return with_both_stand_ins(record.model) if lacks_a_phase else record.model

    def add(self, today: int, record: Record, probabilities: np.ndarray) -> None:
        """``probabilities`` (rows, k) are of the window and two steps after it. Stand-ins count as the end phases."""
        # The last model's view of the rows that both have seen shows which phases are the same.
        known = np.nan_to_num(probabilities[: self._window + self._step, : record.fit.n_phases])
        earlier = self._earlier
        overlap = None if earlier is None else earlier.T @ known[: len(earlier)] / max(len(earlier), 1)
        numbers = self._numbering.of(np.asarray(record.fit.levels), self._window * record.model.chain.initial, overlap)
        shown = np.append(numbers[0], [0, self.n_phases - 1])[: probabilities.shape[1]]
        carried = numbers[1]
        self._earlier = known[self._step :] @ np.eye(self.n_phases)[carried]
        ahead = probabilities[self._window :] @ np.eye(self.n_phases)[shown]
        weights = 1 + 1e-9 - np.abs(np.arange(1, len(ahead) + 1)[:, None] / self._step - 1)
        self._sums[today : today + len(ahead)] += weights * ahead
        self._weights[today : today + len(ahead)] += weights

    def skip(self, today: int) -> None:
        self._earlier, self._weights[today : today + self._step] = None, np.nan

    def result(self, labels: bool) -> np.ndarray:
        chances = self._sums / np.where(self._weights > 0, self._weights, np.nan)
        if not labels:
            return chances
        whole = np.array([0, len(chances)])
        return online_labels(get_backend("numpy"), chances, whole, settings_of(self.model).hold).astype(np.int64)


def walk_forward(
    X: Any,
    model: PhaseDecoder | None = None,
    *,
    window: int,
    step: int | None = None,
    labels: bool = False,
    progress: Progress = False,
) -> Any:
    """Online probabilities, from a copy of ``model`` that is fitted again and again on the last ``window`` rows.

    A phase keeps its number from fit to fit, and each fit fades into the next. Where a window holds too few phases,
    a wider copy of its widest stands in for the top one, and a narrower copy of its narrowest for the calm one.

    Parameters
    ----------
    X : array or frame, or a mapping of names to them
        The windows of all series are fitted in groups. In a mapping, a window that fails is a warning, and stays NaN.
    model : PhaseDecoder, optional
    window : int
        Rows in each fit.
    step : int, optional
        Rows between fits; by default a quarter of the window.
    labels : bool
        Return the online labels, under the model's ``switch_odds`` and ``min_duration``; -1 where there is none.
    progress : bool or function
        As for ``decode_many``.

    Returns
    -------
    array or frame of shape (rows, phases), or a dict of them
        NaN in the first window, and for a late listing until it has half a window of rows. With ``labels``, (rows,).

    Examples
    --------
    >>> X, _ = mp.datasets.make("case4")
    >>> online = mp.walk_forward(X, window=1000, step=500)
    >>> bool(np.isnan(online[:1000]).all()), bool(np.isnan(online[1000:]).any())
    (True, False)
    """
    model = PhaseDecoder() if model is None else model
    is_many = isinstance(X, Mapping)
    if not isinstance(model, PhaseDecoder):
        raise TypeError("walk_forward takes X and then a PhaseDecoder.")
    if not settings_of(model).refine:
        raise ValueError(NOT_REFINED)
    tables = (
        {name: read_table(values, f"X[{name!r}]") for name, values in X.items()} if is_many else {None: read_table(X)}
    )
    require_count("window", window, FEWEST_ROWS)
    lengths = [len(table.rows) for table in tables.values()]
    longest = max(lengths, default=0)
    require(window < longest, "window", f"less than the {longest:,} rows of X", window)
    step = window // 4 if step is None else step
    require_count("step", step, 1)
    n_fits = 1 if model.warm_start else sum(len(range(window, length, step)) for length in lengths)
    device = first_device(table.rows for table in tables.values())
    backend = backend_for(model.backend, Workload(n_fits * window, n_fits), device)
    model = clone(model).set_params(backend=backend.name)
    walks = [_Walk(name, table, backend, model, window, step) for name, table in tables.items()]
    for walk in walks:
        for mistake in mistakes.reversed_time(walk.table) + mistakes.blank_rows(walk.table):
            warnings.warn(f"{walk.name}: {mistake}" if is_many else mistake, stacklevel=2)
    if not is_many and not walks[0].days:
        raise ValueError(f"Too few rows: no window of X has {window // 2:,} rows after its leading blanks.")
    fits = iter(counted(_fits(walks), sum(len(walk.days) for walk in walks), progress, "Walking forward"))
    while some := list(islice(fits, _FILTERED_TOGETHER // (window + 2 * step) + 1)):
        filtered = _filtered(backend, some)
        for place, ((walk, today), outcome) in enumerate(some):
            if not isinstance(outcome, Exception):
                walk.add(today, record_of(outcome), filtered[place])
                continue
            outcome.add_note(where := f"In the window of rows {today - window:,} to {today:,}.")
            if not is_many:
                raise outcome
            warnings.warn(f"{walk.name}: {outcome} {where}", stacklevel=2)
            walk.skip(today)
    results = {}
    for walk in walks:
        with beside(walk.table.rows):
            results[walk.name] = walk.table.container.wrap(walk.result(labels))
    return results if is_many else results[None]


_Window = tuple[tuple[_Walk, int], Outcome]


def _fits(walks: list[_Walk]) -> Iterator[_Window]:
    alike = defaultdict[object, list[_Walk]](list)
    for walk in walks:
        alike[walk.n_phases, walk.model.order_by].append(walk)
    for same in alike.values():
        if (template := same[0].model).warm_start:
            yield from (fitted for walk in same for fitted in _warm_fits(walk, clone(template)))
        else:
            yield from fit_together((((walk, day), walk.before(day)) for walk in same for day in walk.days), template)


def _warm_fits(walk: _Walk, model: PhaseDecoder) -> Iterator[_Window]:
    for today in walk.days:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # as those of a group are
                outcome: Outcome = with_record(PhaseDecoder(), record_of(model.fit(walk.before(today))))
        except ValueError as error:
            outcome = error
        yield (walk, today), outcome


def _filtered(backend: Backend, windows: list[_Window]) -> dict[int, np.ndarray]:
    """The (rows, k) online probabilities of each window and two steps more, by place among the windows."""
    alike = defaultdict(list)
    chances = dict[int, np.ndarray]()
    for place, ((walk, today), outcome) in enumerate(windows):
        if not isinstance(outcome, Exception):
            evidence = (model := walk.filtering(record := record_of(outcome))).evidence
            shapes = (
                evidence.weights.shape,
                evidence.basis.axes.shape,
                evidence.balls.centers.shape,
                evidence.bulk is None,
            )
            alike[shapes, str(walk.rows.device)].append((place, record, model, walk.seen(today)))
    for places, records, models, seen in (zip(*members, strict=True) for members in alike.values()):
        with backend.session(seen[0]):
            whole = filled(backend, seen, [record.imputer for record in records])
            rows = [Rows(filled_rows, np.array([0, len(filled_rows)])) for filled_rows in whole]
            series = prepare_new(backend, rows, stacked([fitted.fit.scaler for fitted in records]), records[0].fit.lags)
            passes = backend.run(Filter(stacked(models).weigh(backend, series)))
            chances |= {place: forward.T for place, forward in zip(places, backend.fetch(passes), strict=True)}
            for place, missing in zip(
                places, [] if series.missing is None else backend.fetch(series.missing), strict=False
            ):
                chances[place][missing] = np.nan
    return chances
