"""``PhaseDecoder``: checks the input, picks the backend once, and presents what the stages found."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..backends.groups import stacked
from ..backends.protocol import Backend
from ..backends.records import Array
from ..method.fit import Fit
from ..method.hardware.choice import backend_for, host_backend, portable
from ..method.hardware.memory import check_memory
from ..method.hardware.speeds import Workload
from ..method.importance import column_importances
from ..method.members import Guidance
from ..method.pipeline import fit_group
from ..method.rows.imputing import Imputer, learn_and_fill
from ..method.settings import Settings
from ..support.checks import require_count
from ..upgrades.models import upgraded_decoder_state, with_added_entries
from . import mistakes, results
from .concerns import concerns_about
from .devices import beside, device_of
from .frames import (
    Container,
    Table,
    check_columns,
    known_phases,
    read_table,
)
from .new_rows import NewRows
from .notebook import phase_table
from .origins import end_of_fit, origin_for
from .record import NOT_REFINED, Record
from .saving.archive import NewerFormatError, read_archive, write_archive
from .saving.records import index_entries, parameter_entries, read_index, read_parameters, read_record, record_entries
from .saving.schema import VERSION, Entries
from .stream import Stream, stream_of

if TYPE_CHECKING:
    import pandas as pd

_CACHED = ("labels_", "probabilities_", "segments_", "feature_importances_")


def _is_refined(model: PhaseDecoder) -> bool:
    if not model.refine:
        raise AttributeError(NOT_REFINED)
    return True


class PhaseDecoder(ClusterMixin, BaseEstimator):
    """Finds the recurring phases of a multivariate time series, with no assumed distribution.

    Parameters
    ----------
    n_phases : int or "auto"
        Phases to look for; "auto" chooses from 1 to 8. They are numbered from calm to volatile.
    n_balls, ball_fraction : int, float
        How many balls cover the data, and the share of rows that each holds.
    centers : array of shape (balls, columns * (lags + 1)), optional
        Ball centres in the units of X, in place of k-means.
    penalty : "aic", "bic" or float
        What HFS pays for each segment.
    min_run : int or "auto"
        The fewest short gaps in a row that make a dense stretch.
    weighting : "entropy", "delta", "nmi", "fwsa" or "none"
        How clustering weighs the balls; ``learning_rate`` is how fast the weights follow.
    lags : int
        Earlier rows that each row may depend on. Without refinement, rows are then permuted within
        windows of ``shuffle_window``.
    refine : bool
        False gives the paper's method and nothing else: labels for the fitted rows only.
    standardize : bool
        Scale each column to unit variance before the balls are drawn.
    backend : "auto", "cuda", "cuml", "numba" or "numpy"
        "cuml" is "cuda" with every series' balls built by cuML.
    random_state : int, NumPy generator or None
    min_duration : int
        The fewest rows of a segment, the first and the last of a sequence apart.
    warm_start : bool
        A further ``fit`` starts from the last one, and keeps its phases and their numbers.
    shortest_stay : float
        The floor on a phase's mean stay, in rows. Lower it for phases that last only a few rows.
    missing : "skip" or "partial"
        A row with a blank cell gets no label, or is labelled from its other cells.
    transition : array of shape (n_phases, n_phases), optional
        Transition probabilities that are given, not learned.
    switch_odds : float
        An online label is kept until another phase is that many times as likely. 9 suits alerts.
    order_by : str or int, optional
        A column's name or place. The phases are then numbered by its rising mean.

    Attributes
    ----------
    labels_, probabilities_, segments_
        The phases of the fitted rows; -1 and NaN for a row with a missing value.
    transition_matrix_
        The chance of each phase (column) in the row after one in each phase (row).
    feature_importances_
        How much each column tells the phases apart. They sum to one.
    n_phases_, phase_scores_, converged_, min_run_, backend_
        What the fit found and used.
    ball_centers_, ball_radii_, ball_weights_
        Centres in the units of X, radii in scaled units, and weights that sum to one.

    Examples
    --------
    >>> X, truth = mp.datasets.make("case4")
    >>> model = mp.PhaseDecoder(n_phases=2).fit(X)
    >>> round(mp.datasets.accuracy(truth, model.labels_), 2)
    0.99
    """

    __module__ = "mphase_gpu"  # what a pickle names, so that this file is free to move
    _record: Record
    _concerns: tuple[list[str], list[str]]

    def __init__(
        self,
        n_phases: int | str = 2,
        *,
        n_balls: int = 100,
        ball_fraction: float = 0.1,
        centers: Any = None,
        penalty: str | float = "aic",
        min_run: int | str = "auto",
        weighting: str = "entropy",
        learning_rate: float = 0.5,
        lags: int = 0,
        shuffle_window: int = 30,
        refine: bool = True,
        standardize: bool = True,
        backend: str = "auto",
        random_state: Any = 0,
        min_duration: int = 1,
        warm_start: bool = False,
        shortest_stay: float = 10,
        missing: str = "skip",
        transition: Any = None,
        switch_odds: float = 1,
        order_by: str | int | None = None,
    ) -> None:
        self.n_phases = n_phases
        self.n_balls = n_balls
        self.ball_fraction = ball_fraction
        self.centers = centers
        self.penalty = penalty
        self.min_run = min_run
        self.weighting = weighting
        self.learning_rate = learning_rate
        self.lags = lags
        self.shuffle_window = shuffle_window
        self.refine = refine
        self.standardize = standardize
        self.backend = backend
        self.random_state = random_state
        self.min_duration = min_duration
        self.warm_start = warm_start
        self.shortest_stay = shortest_stay
        self.missing = missing
        self.transition = transition
        self.switch_odds = switch_odds
        self.order_by = order_by

    def fit(self, X: Any, y: None = None, *, lengths: Sequence[int] | None = None, known: Any = None) -> Self:
        """Decode X.

        Parameters
        ----------
        X : array or frame of shape (rows, columns) or (rows,)
            In time order.
        y : ignored
        lengths : list of int, optional
            Cuts X into separate sequences.
        known : array of shape (rows,), optional
            The phase of each row that is known, and -1 for the rest. They decide the split and the numbers.

        Returns
        -------
        PhaseDecoder
            This one, fitted.
        """
        if y is not None and lengths is None and np.ndim(y) > 0 and len(y) != np.shape(X)[0]:
            raise ValueError("fit ignores its second argument. To give sequence lengths, write lengths=...")
        settings, earlier = settings_of(self), earlier_record(self)
        table = read_table(X, wanted=earlier.names if earlier else None)
        if earlier:
            check_columns(table, self.n_features_in_)
        if known is not None and not self.refine:
            raise ValueError("known needs refine=True: the paper's method takes no labels.")
        guidance = Guidance(
            earlier.fit if earlier else None, None if known is None else known_phases(known, table, self.n_phases)
        )
        backend = backend_of(self, table)
        with backend.session(table.rows):
            check_memory(backend, table.rows.shape, settings)
            (table,), (imputer,) = with_blanks_filled(backend, [table], settings)
            (fit,) = fit_group(backend, [table.cut(lengths)], settings, guidance)
        fitted_to(self, settings, table, fit, backend.name, imputer)
        for category, concern in concerns_of(self):
            warnings.warn(concern, category, stacklevel=2)
        return self

    @available_if(_is_refined)
    def predict(self, X: Any, *, lengths: Sequence[int] | None = None, resume: bool | None = None) -> Any:
        """Labels for new rows. Each may depend on later rows of X; see ``predict_online``.

        Parameters
        ----------
        X : array or frame
            With the fitted columns.
        lengths : list of int, optional
            Cuts X into separate sequences.
        resume : bool, optional
            True goes on from the last fitted row, and False starts afresh. By default, a frame whose times begin just
            after the fitted rows goes on.

        Returns
        -------
        array or Series of shape (rows,)
        """
        with self._new_rows(X, lengths, resume) as (_, container, rows):
            return container.wrap(container.placed(rows.labels(self.min_duration)).astype(np.int64))

    @available_if(_is_refined)
    def predict_proba(self, X: Any, *, lengths: Sequence[int] | None = None, resume: bool | None = None) -> Any:
        """Probabilities of shape (rows, n_phases_). Each may depend on later rows of X.

        Parameters
        ----------
        X, lengths, resume
            As for ``predict``.

        Returns
        -------
        array or frame
        """
        with self._new_rows(X, lengths, resume) as (_, container, rows):
            probabilities, series = rows.smoothed()
            missing = None if series.missing is None else container.placed(series.missing[0])
            return container.wrap(results.by_row(container.placed(probabilities), missing))

    @available_if(_is_refined)
    def predict_online(self, X: Any, *, lengths: Sequence[int] | None = None, resume: bool | None = None) -> Any:
        """Labels in which row t uses the fitted model and the rows up to t only.

        Parameters
        ----------
        X, lengths, resume
            As for ``predict``.

        Returns
        -------
        array or Series of shape (rows,)
        """
        with self._new_rows(X, lengths, resume) as (_, container, rows):
            return container.wrap(rows.online_labels(settings_of(self).hold).astype(np.int64))

    @available_if(_is_refined)
    def score(self, X: Any, y: None = None, *, lengths: Sequence[int] | None = None) -> float:
        """How much better the phases predict X than a single phase does, as a mean log likelihood ratio a row."""
        with self._new_rows(X, lengths, False) as (backend, _, rows):
            if not (series := rows.series()).n_points[0]:
                raise ValueError("X has no row that is complete and has its lags.")
            return stacked([self._record.model]).score(backend, series)

    @available_if(_is_refined)
    def forecast(self, steps: int = 1) -> np.ndarray:
        """Probabilities of shape (steps, n_phases_) for the rows after the last fitted one."""
        require_count("steps", steps, 1)
        record = record_of(self)
        return record.model.chain.forecast(end_of_fit(record).ahead, steps)

    @available_if(_is_refined)
    def stream(self, *, resume: bool | None = None) -> Stream:
        """A causal decoder whose ``update(rows)`` returns probabilities and keeps its state."""
        return stream_of(record_of(self), self.backend, resume)

    def emission_matrix(self) -> Any:
        """The paper's P, of shape (rows, balls): each ball's event rate in the state that a row is in."""
        return self._result(lambda fit, _: results.emission_matrix(fit), "ball")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file, atomically and with no pickle inside. ``mphase_gpu.load`` reads it."""
        write_archive(path, entries_of(self))

    @property
    def transition_matrix_(self) -> np.ndarray:
        return results.transition_matrix(record_of(self).fit)

    @cached_property
    def feature_importances_(self) -> np.ndarray:
        _is_refined(self)
        return column_importances(host_backend(self.backend), record_of(self).fit)

    @cached_property
    def labels_(self) -> Any:
        return self._result(lambda fit, container: container.placed(fit.labels).astype(np.int64))

    @cached_property
    def probabilities_(self) -> Any:
        return self._result(results.fitted_probabilities)

    @cached_property
    def segments_(self) -> pd.DataFrame:
        index = record_of(self).container.host_index
        return results.segments(self._record.fit.labels, self._record.fit.bounds, index)

    def _adopt(self, record: Record) -> None:
        for stale in (*_CACHED, "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self._record, self._asked, fit = record, self.n_phases, record.fit
        self.n_features_in_ = len(fit.scaler.mean)
        self.backend_ = record.backend
        if record.names is not None and all(isinstance(name, str) for name in record.names):
            self.feature_names_in_ = np.array(record.names, dtype=object)
        self.n_phases_ = fit.n_phases
        self.phase_scores_ = dict(fit.scores)
        self.converged_, self.min_run_ = fit.converged, fit.min_run
        self.ball_centers_ = fit.scaler.unscale(fit.balls.centers)
        unit = 1.0 if self.standardize else fit.scaler.weight.max() or 1.0
        self.ball_radii_ = np.sqrt(fit.balls.radii, dtype=np.float64) / unit
        self.ball_weights_ = fit.ball_weights.copy()

    @contextmanager
    def _new_rows(
        self, X: Any, lengths: Sequence[int] | None, resume: bool | None
    ) -> Iterator[tuple[Backend, Container, NewRows]]:
        record = record_of(self)
        given = read_table(X, wanted=record.names)
        check_columns(given, self.n_features_in_)
        backend = backend_of(self, given)
        if not len(given.rows):
            raise ValueError("X has no rows.")
        with backend.session(given.rows), beside(given.rows):
            check_memory(backend, given.rows.shape, settings_of(self))
            table = given.filled(backend, record.imputer)
            origin = origin_for(record, table.container.host_index, resume)
            yield backend, table.container, NewRows(backend, record, table.cut(lengths), origin)
            concerns = mistakes.reversed_time(table) + mistakes.blank_rows(table)
            for mistake in concerns + mistakes.other_scale(table, record.fit.scaler):
                warnings.warn(mistake, stacklevel=4)

    def _result(self, build: Callable[[Fit, Container], Array], name: str = "phase") -> Any:
        record = record_of(self)
        with beside(record.fit.labels):
            return record.container.wrap(build(record.fit, record.container), name)

    def _phase_table(self) -> str:
        return phase_table(self._record, self.order_by) if "_record" in vars(self) else ""

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_
        return lambda: diagram() + self._phase_table()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        return bundle | {"text/html": bundle.get("text/html", "") + self._phase_table()}

    def __getstate__(self) -> dict[str, Any]:
        # In the saved format's terms, so that a pickle names no inner class and opens where there is no GPU.
        state = {name: value for name, value in super().__getstate__().items() if name not in _CACHED}
        if record := state.pop("_record", None):
            state["_saved"] = {
                "version": VERSION,
                "entries": record_entries(record),
                "index": record.container.host_index,
            }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_decoder_state(state)
        state.pop("_sklearn_version", None)  # nothing of scikit-learn's is in the state
        if saved := state.pop("_saved", None):
            if saved["version"] > VERSION:
                raise NewerFormatError("This pickle", saved["version"])
            state["_record"] = read_record(with_added_entries(saved["entries"]), saved["index"])
        self.__dict__.update(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def record_of(model: PhaseDecoder) -> Record:
    if "_record" not in vars(model):
        check_is_fitted(model)
    return model._record  # noqa: SLF001


def entries_of(model: PhaseDecoder) -> Entries:
    record = record_of(model)
    return parameter_entries(model.get_params()) | record_entries(record) | index_entries(record.container.host_index)


def with_record(model: PhaseDecoder, record: Record) -> PhaseDecoder:
    model._adopt(record)  # noqa: SLF001
    return model


def settings_of(model: PhaseDecoder) -> Settings:
    """Checks the parameters too."""
    return Settings(**{name: getattr(model, name) for name in Settings.__dataclass_fields__})


def earlier_record(model: PhaseDecoder) -> Record | None:
    """The fit that a warm start goes on from. Other counts or lags, or a single phase, mean a fresh start."""
    same_count = vars(model).get("_asked") == model.n_phases
    record = record_of(model) if model.warm_start and same_count else None
    return record if record and record.fit.model and record.fit.n_phases > 1 and record.fit.lags == model.lags else None


def fitted_to(
    model: PhaseDecoder,
    settings: Settings,
    table: Table,
    fit: Fit,
    backend: str,
    imputer: Imputer | None,
    host_labels: np.ndarray | None = None,
) -> PhaseDecoder:
    """Give the model a new fit, and note what its caller should be told."""
    with_record(model, Record(fit, table.container, table.names, backend, imputer=imputer))
    # Plain values, so that they come back from a worker in its pickle.
    model._concerns = concerns_about(settings, table, fit, host_labels)  # noqa: SLF001
    return model


def concerns_of(model: PhaseDecoder) -> list[tuple[type[Warning], str]]:
    """The warnings of a model that has just been fitted."""
    doubts, concerns = vars(model).get("_concerns", ([], []))
    return [(ConvergenceWarning, text) for text in doubts] + [(UserWarning, text) for text in concerns]


def load(path: str | os.PathLike[str]) -> PhaseDecoder:
    """Open a model that ``PhaseDecoder.save`` wrote, on any machine.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    PhaseDecoder

    Examples
    --------
    >>> mp.PhaseDecoder().fit(mp.datasets.make("case4")[0]).save("model.npz")
    >>> mp.load("model.npz").n_phases_
    2
    """
    with read_archive(path) as entries:
        return model_of(entries)


def model_of(entries: Entries) -> PhaseDecoder:
    model = PhaseDecoder(**read_parameters(entries))
    model.backend = portable(model.backend)
    return with_record(model, read_record(entries, read_index(entries)))


def backend_of(model: PhaseDecoder, table: Table) -> Backend:
    return backend_for(model.backend, Workload(len(table.rows)), device_of(table.rows))


def with_blanks_filled(
    backend: Backend, tables: list[Table], settings: Settings
) -> tuple[list[Table], Sequence[Imputer | None]]:
    if settings.missing != "partial":
        return tables, [None] * len(tables)
    imputers, rows = learn_and_fill(backend, [table.rows for table in tables])
    return [replace(table, rows=whole_rows) for table, whole_rows in zip(tables, rows, strict=True)], imputers
