"""``PhaseDecoder``: checks the input, picks the backend once, and presents what the stages found."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from . import _results
from ._inputs import (
    Container,
    Table,
    check_columns,
    namespace,
    read_table,
    refuse_infinities,
    sequence_bounds,
)
from ._stream import Stream
from .backends import cpu_backend, get_backend
from .backends.host import serial_blas
from .backends.protocol import Backend
from .backends.records import Array
from .method.embedding import embed, missing_rows, scale_columns
from .method.memory import check_memory
from .method.model import Model, labels_of
from .method.online import make_filter
from .method.pipeline import Fit, Fitting
from .method.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_CACHED = ("labels_", "probabilities_", "segments_")
_NOT_REFINED = "With refine=False only the fitted rows get labels. Fit with refine=True to predict."


def _is_refined(model: PhaseDecoder) -> bool:
    if not model.refine:
        raise AttributeError(_NOT_REFINED)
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
    backend : "auto", "cuda", "numba" or "numpy"
    random_state : int, NumPy generator or None

    Attributes
    ----------
    labels_, probabilities_, segments_
        The phases of the fitted rows; -1 and NaN for a row with a missing value.
    n_phases_, phase_scores_, converged_, min_run_, backend_
        What the fit found and used.
    ball_centers_, ball_radii_, ball_weights_
        Centres in the units of X, radii in scaled units, and weights that sum to one.
    """

    _fit: Fit
    _container: Container
    _preparation: dict[str, Any] | None  # how the command made X from a file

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

    def fit(self, X: Any, y: None = None, *, lengths: Sequence[int] | None = None) -> Self:
        """Decode X, of shape (rows, columns) or (rows,). ``lengths`` cuts it into separate sequences."""
        if y is not None and lengths is None and np.ndim(y) > 0 and len(y) != np.shape(X)[0]:
            raise ValueError("fit ignores its second argument. To give sequence lengths, write lengths=...")
        settings, table, backend = self._settings(), read_table(X), get_backend(self.backend)
        with serial_blas():
            fitting = begin_fit(backend, table, lengths, settings)
            fit = fitting.finish(backend.segment([fitting.events])[0])
        self._adopt(fit, table.container, table.names, backend.name)
        for concern in self._concerns():
            warnings.warn(concern, ConvergenceWarning, stacklevel=2)
        return self

    @available_if(_is_refined)
    def predict(self, X: Any, *, lengths: Sequence[int] | None = None) -> Any:
        """Labels for new rows. Each may depend on later rows of X; see ``predict_online``."""
        table, probabilities, missing = self._smooth(X, lengths)
        return table.container.wrap(labels_of(namespace(probabilities), probabilities, missing).astype(np.int64))

    @available_if(_is_refined)
    def predict_proba(self, X: Any, *, lengths: Sequence[int] | None = None) -> Any:
        """Probabilities of shape (rows, n_phases_). Each may depend on later rows of X."""
        table, probabilities, missing = self._smooth(X, lengths)
        return table.container.wrap(_results.by_row(probabilities, missing))

    @available_if(_is_refined)
    def predict_online(self, X: Any, *, lengths: Sequence[int] | None = None) -> Any:
        """Labels in which row t uses the fitted model and the rows up to t only."""
        model, (backend, table, rows, bounds) = self._model(), self._new_rows(X, lengths)
        probabilities = make_filter(backend, self._fit.scaler, self._fit.lags, model).update(rows, bounds).T
        labels = labels_of(backend.xp, probabilities, backend.xp.isnan(probabilities[0]))
        return table.container.wrap(labels.astype(np.int64))

    @available_if(_is_refined)
    def stream(self) -> Stream:
        """A causal decoder whose ``update(rows)`` returns probabilities and keeps its state."""
        model = self._model()
        # A launch costs more than a row does, so a stream always runs on the host.
        backend = get_backend(self.backend) if self.backend in ("numba", "numpy") else cpu_backend()
        names = getattr(self, "feature_names_in_", None)
        rows_filter = make_filter(backend, self._fit.scaler, self._fit.lags, model)
        return Stream(rows_filter, self.n_features_in_, self.n_phases_, names)

    def emission_matrix(self) -> Any:
        """The paper's P, of shape (rows, balls): each ball's event rate in the state that a row is in."""
        return self._fitted_container().wrap(_results.emission_matrix(self._fit), "ball")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file, atomically and with no pickle inside. ``mphase_gpu.load`` reads it."""
        from ._storage import save

        check_is_fitted(self)
        save(self, path)

    @cached_property
    def labels_(self) -> Any:
        return self._fitted_container().wrap(self._fit.labels.astype(np.int64))

    @cached_property
    def probabilities_(self) -> Any:
        return self._fitted_container().wrap(_results.fitted_probabilities(self._fit))

    @cached_property
    def segments_(self) -> pd.DataFrame:
        index = self._fitted_container().index
        return _results.segments(self._fit.labels, self._fit.bounds, index)

    def _settings(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in Settings.__dataclass_fields__})

    def _adopt(self, fit: Fit, container: Container, names: list[str] | None, backend: str) -> Self:
        for stale in (*_CACHED, "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self._fit, self._container, self._preparation = fit, container, None
        self.n_features_in_, self.backend_ = len(fit.scaler.mean), backend
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        self.n_phases_, self.phase_scores_ = fit.n_phases, dict(fit.scores)
        self.converged_, self.min_run_ = fit.converged, fit.min_run
        self.ball_centers_ = fit.scaler.unscale(fit.balls.centers)
        unit = 1.0 if self.standardize else fit.scaler.weight.max() or 1.0
        self.ball_radii_ = np.sqrt(fit.balls.radii, dtype=np.float64) / unit
        self.ball_weights_ = fit.ball_weights.copy()
        return self

    def _concerns(self) -> list[str]:
        concerns = []
        if not isinstance(self.n_phases, str) and self.n_phases_ < self.n_phases:
            found = f"{self.n_phases_} of the {self.n_phases} phases asked for"
            concerns.append(f"The data supports only {found}; n_phases_ is {self.n_phases_}.")
        if not self.converged_:
            concerns.append("The fit did not converge: its phases are weak. Try fewer phases or more rows.")
        return concerns

    def _fitted_container(self) -> Container:
        check_is_fitted(self)
        return self._container

    def _model(self) -> Model:
        check_is_fitted(self)
        if self._fit.model is None:
            raise ValueError(_NOT_REFINED)
        return self._fit.model

    def _new_rows(self, X: Any, lengths: Sequence[int] | None) -> tuple[Backend, Table, Array, np.ndarray]:
        backend, table = get_backend(self.backend), read_table(X)
        check_columns(table, self.n_features_in_, getattr(self, "feature_names_in_", None))
        if not len(table.rows):
            raise ValueError("X has no rows.")
        return backend, table, *_checked_rows(backend, table, lengths, self._settings())

    def _smooth(self, X: Any, lengths: Sequence[int] | None) -> tuple[Table, Array, Array | None]:
        model, (backend, table, rows, bounds) = self._model(), self._new_rows(X, lengths)
        missing = missing_rows(backend.xp, rows)
        columns = scale_columns(backend.xp, rows, self._fit.scaler)
        with serial_blas():
            return (
                table,
                model.smooth(backend, embed(backend, columns, missing, bounds, self._fit.lags)),
                missing,
            )

    def __getstate__(self) -> dict[str, Any]:
        # A pickle made on a GPU must open where there is none.
        state = {name: value for name, value in super().__getstate__().items() if name not in _CACHED}
        if "_fit" in state:
            state["_fit"], state["_container"] = (
                _results.on_host(self._fit),
                replace(self._container, device=False),
            )
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _checked_rows(backend: Backend, table: Table, lengths: Any, settings: Settings) -> tuple[Array, np.ndarray]:
    bounds = sequence_bounds(lengths, len(table.rows))
    check_memory(backend, table.rows.shape, settings)
    rows = table.on(backend)
    refuse_infinities(rows, table.names)
    return rows, bounds


def begin_fit(backend: Backend, table: Table, lengths: Any, settings: Settings) -> Fitting:
    return Fitting(backend, *_checked_rows(backend, table, lengths, settings), settings)
