"""All that is known of one stock: its rows, and the phases of those that were fitted and of those since."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.origins import Origin
from ..estimator.results import Runs, fitted_shares, runs
from ..estimator.stream import labels_after
from .preparation import Prepared
from .statistics import ByPhase

Columns = dict[str, np.ndarray]


def columns_of(frame: pd.DataFrame) -> Columns:
    return dict(zip(frame.columns, np.ascontiguousarray(frame.to_numpy(float).T), strict=True))


@dataclass(frozen=True)
class History:
    """Plain arrays, since a nightly update goes through hundreds of these. Frames are built on request."""

    model: PhaseDecoder
    times: pd.Index
    phases: np.ndarray
    probabilities: np.ndarray  # (phases, rows)
    # The first release did not keep these:
    columns: Columns | None = None  # the decoded ones, and the volume and trades
    prices: np.ndarray | None = None

    @classmethod
    def of(cls, model: PhaseDecoder, prepared: Prepared | None = None) -> History:
        fit, container = record_of(model).fit, record_of(model).container
        history = cls(model, container.index, container.placed(fit.labels), fitted_shares(fit, container))
        return history if prepared is None else history.with_rows(prepared.described, prepared.close)

    def with_rows(self, described: pd.DataFrame, close: pd.Series | None) -> History:
        return replace(self, columns=columns_of(described), prices=None if close is None else close.to_numpy(float))

    @property
    def n_fitted(self) -> int:
        return len(record_of(self.model).fit.labels)

    @property
    def n_online(self) -> int:
        return len(self.times) - self.n_fitted

    @property
    def decoded_names(self) -> list[str]:
        return list(self.model.feature_names_in_)

    @cached_property
    def labels(self) -> pd.Series:
        return pd.Series(self.phases.astype(np.int64), self.times, name="phase")

    @cached_property
    def described(self) -> pd.DataFrame | None:
        return None if self.columns is None else pd.DataFrame(self.columns, self.times)

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return None if self.described is None else self.described[self.decoded_names]

    @cached_property
    def close(self) -> pd.Series | None:
        return None if self.prices is None else pd.Series(self.prices, self.times)

    @cached_property
    def by_phase(self) -> ByPhase | None:
        return None if self.columns is None else ByPhase(list(self.columns), self.columns.values(), self.phases)

    @cached_property
    def runs(self) -> Runs:
        return runs(self.phases, np.array([0, len(self.phases)]))

    @property
    def n_switches(self) -> int:
        return int(np.count_nonzero(np.diff(self.runs.phase)))

    @property
    def present_runs(self) -> Runs:
        """The last runs that have one phase. Only a row with a blank can part them."""
        first = np.flatnonzero(np.diff(self.runs.phase, prepend=-1))[-1]
        return Runs(*(part[first:] for part in self.runs))

    @property
    def last_probabilities(self) -> np.ndarray:
        return self.probabilities[:, self.runs.stop[-1] - 1]

    def forecast(self, steps: int) -> np.ndarray:
        chain = record_of(self.model).model.chain
        return chain.forecast(chain.after(self.last_probabilities), steps)

    def followed_by(
        self,
        times: pd.Index,
        phases: np.ndarray,
        probabilities: np.ndarray,
        columns: Columns,
        prices: np.ndarray | None,
    ) -> History:
        """What the later rows lack is blank."""
        blank = np.full(len(times), np.nan)
        return History(
            self.model,
            self.times.append(times).rename(self.times.name),
            np.concatenate([self.phases, phases], dtype=self.phases.dtype),
            np.hstack([self.probabilities, probabilities]),
            self.columns and {name: np.append(own, columns.get(name, blank)) for name, own in self.columns.items()},
            None if self.prices is None else np.append(self.prices, blank if prices is None else prices),
        )

    def extended(self, prepared: Prepared) -> History:
        """With the rows of ``prepared`` that come after the last one here, labelled with no look-ahead."""
        times, given, lags = prepared.features.index, prepared.features.to_numpy(float), self.model.lags
        if (n_past := times.searchsorted(self.times[-1], "right")) == len(times):
            return self
        before, run = given[:n_past], self.present_runs
        if self.columns is not None:
            before = np.column_stack([self.columns[name][-lags - 1 :] for name in self.decoded_names])
        origin = Origin(
            before[max(len(before) - lags, 0) :],
            self.last_probabilities @ self.model.transition_matrix_,
            (int(run.phase[0]), len(self.times) - int(run.start[0])),
        )
        model = self.model
        phases, probabilities = labels_after(
            record_of(model), origin, given[n_past:], model.backend, model.min_duration
        )
        columns = {name: values[n_past:] for name, values in columns_of(prepared.described).items()}
        prices = None if prepared.close is None else prepared.close.to_numpy(float)[n_past:]
        return self._rescaled(prepared.close, n_past).followed_by(
            times[n_past:], phases, probabilities.T, columns, prices
        )

    def keeps_prices_of(self, earlier: History) -> bool:
        if self.prices is None or earlier.prices is None:
            return True
        return self.prices[: len(earlier.prices)].tobytes() == earlier.prices.tobytes()

    def _rescaled(self, close: pd.Series | None, n_past: int) -> History:
        """Past prices may have been scaled for a dividend since they were stored."""
        if self.prices is None or close is None or not n_past:
            return self
        row = self.times.searchsorted(shared := close.index[n_past - 1])
        scale = close.iloc[n_past - 1] / self.prices[row]
        return replace(self, prices=self.prices * scale) if self.times[row] == shared and scale > 0 else self
