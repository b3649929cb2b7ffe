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
from ..method.hardware.choice import host_backend
from ..method.refinement.online import make_filter
from ..reading.sessions import is_intraday
from .preparation import RANGE, Prepared
from .statistics import ByPhase
from .totals import EarlierRowsNeededError, Totals

Columns = dict[str, np.ndarray]
_ROUNDING = 0.1  # standard deviations
_FORGOTTEN = 5000  # rows, after which a filter no longer knows where it began
RECENT_ROWS = 10_000  # of intraday bars: the last, which the forecast of risk and an update need
SURE = 0.9  # a probability


def columns_of(frame: pd.DataFrame) -> Columns:
    return dict(zip(frame.columns, np.ascontiguousarray(frame.to_numpy(float).T), strict=True))


@dataclass(frozen=True)
class History:
    """Plain arrays, since a nightly update goes through hundreds of these. Frames are built on request.

    With ``earlier``, the probabilities, columns and prices begin only after its rows. Whatever needs those rows then
    raises EarlierRowsNeededError.
    """

    model: PhaseDecoder
    times: pd.Index
    phases: np.ndarray
    probabilities: np.ndarray  # (phases, rows)
    # The first release did not keep these:
    columns: Columns | None = None  # the decoded ones, and the volume and trades
    prices: np.ndarray | None = None
    n_relabelled: int = 0  # fitted rows, at the end, that came again and were labelled online
    earlier: Totals | None = None

    @classmethod
    def of(cls, model: PhaseDecoder, prepared: Prepared | None = None, earlier: Totals | None = None) -> History:
        fit, container = record_of(model).fit, record_of(model).container
        shares = fitted_shares(fit, container, earlier.n_rows if earlier else 0)
        history = cls(model, container.index, container.placed(fit.labels), shares, earlier=earlier)
        return history if prepared is None else history.with_rows(prepared.described, prepared.close)

    def with_rows(self, described: pd.DataFrame, close: pd.Series | None) -> History:
        return replace(self, columns=columns_of(described), prices=None if close is None else close.to_numpy(float))

    @property
    def n_summed(self) -> int:
        """The first rows, for which totals may stand in. A short history has none."""
        count = len(record_of(self.model).fit.labels) - RECENT_ROWS
        return count if count > RECENT_ROWS // 2 and is_intraday(record_of(self.model).container.index) else 0

    @property
    def first_held(self) -> int:
        return self.earlier.n_rows if self.earlier else 0

    def held(self, rows: slice) -> slice:
        """Where those rows are in the probabilities, columns and prices."""
        start, stop, _ = rows.indices(len(self.times))
        if start < self.first_held:
            raise EarlierRowsNeededError
        return slice(start - self.first_held, stop - self.first_held)

    @property
    def n_fitted(self) -> int:
        return len(record_of(self.model).fit.labels) - self.n_relabelled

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
        return None if self.columns is None else pd.DataFrame(self.columns, self.times[self.first_held :])

    @property
    def shown(self) -> Columns:
        """The columns that the statistics describe."""
        return {name: values for name, values in (self.columns or {}).items() if name != RANGE}

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return None if self.described is None else self.described[self.decoded_names]

    @cached_property
    def close(self) -> pd.Series | None:
        return None if self.prices is None else pd.Series(self.prices, self.times[self.first_held :])

    @cached_property
    def by_phase(self) -> ByPhase | None:
        if self.columns is None:
            return None
        return ByPhase(list(self.shown), self.shown.values(), self.phases, self.n_summed, self.earlier)

    @property
    def n_sure(self) -> int:
        return int(np.count_nonzero(self.probabilities >= SURE)) + (self.earlier.n_sure if self.earlier else 0)

    @cached_property
    def runs(self) -> Runs:
        return runs(self.phases, np.array([0, len(self.phases)]))

    @property
    def n_switches(self) -> int:
        return int(np.count_nonzero(np.diff(self.runs.phase)))

    @cached_property
    def present_runs(self) -> Runs:
        """The last runs that have one phase. Only a row with a blank can part them."""
        first = np.flatnonzero(np.diff(self.runs.phase, prepend=-1))[-1]
        return Runs(*(part[first:] for part in self.runs))

    @property
    def last_probabilities(self) -> np.ndarray:
        return self.probabilities[:, self.held(slice(self.runs.stop[-1] - 1, None)).start]

    def filtered(self, rows: slice) -> np.ndarray:
        """(rows, phases): the model's probabilities with no look-ahead, from a fresh start."""
        record, columns = record_of(self.model), self.columns or {}
        online = make_filter(host_backend(self.model.backend), record.fit.scaler, record.fit.lags, record.model)
        return online.update(np.column_stack([columns[name][self.held(rows)] for name in self.decoded_names]))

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
            self.n_relabelled,
            self.earlier,
        )

    def until(self, stop: int) -> History:
        held = self.held(slice(self.first_held, stop))
        return History(
            self.model,
            self.times[:stop],
            self.phases[:stop],
            self.probabilities[:, held],
            self.columns and {name: values[held] for name, values in self.columns.items()},
            None if self.prices is None else self.prices[held],
            self.n_relabelled + max(self.n_fitted - stop, 0),
            self.earlier,
        )

    def rows_kept(self, prepared: Prepared) -> int:
        """All, unless ``prepared`` has the last one with other values, or rows that were missed since the fit."""
        given, n_rows = prepared.features, len(self.times)
        if self.columns is None or self.times[-1] not in given.index:
            return n_rows
        first = max(self.times.searchsorted(given.index[0]), min(self.n_fitted, n_rows - 1), 1)
        recent = given.index[(given.index > self.times[first - 1]) & (given.index <= self.times[-1])]
        if len(missed := recent.difference(self.times[first:])):
            return int(self.times.searchsorted(missed[0]))
        shared = [name for name in self.columns if name in prepared.described]
        old, new = [self.columns[name][-1] for name in shared], prepared.described.loc[self.times[-1], shared]
        # Prices that are scaled for a dividend are rounded anew.
        is_scaled = (
            self.prices is not None and prepared.close is not None and self._scale(prepared.close, n_rows - 1) != 1
        )
        slack = _ROUNDING * np.array([np.nanstd(self.columns[name][-250:]) for name in shared]) if is_scaled else 1e-12
        return n_rows - (not np.allclose(old, new.to_numpy(float), rtol=1e-6, atol=slack, equal_nan=True))

    def _origin(self, before: np.ndarray) -> Origin:
        record, run, last = record_of(self.model), self.present_runs, self.probabilities[:, -1]
        if self.n_relabelled and not self.n_online and self.columns:
            # The stored probabilities were smoothed with a row that has changed since.
            last = self.filtered(slice(-_FORGOTTEN, None))[-1]
        ahead = self.last_probabilities if np.isnan(last[0]) else last
        for _ in range(len(self.times) - int(run.stop[-1]) + 1):  # a row with a blank is a step of the chain too
            ahead = record.model.chain.after(ahead)
        recent = before[max(len(before) - self.model.lags, 0) :]
        return Origin(recent, ahead, (int(run.phase[0]), len(self.times) - int(run.start[0])))

    def extended(self, prepared: Prepared) -> History:
        """With the rows of ``prepared`` that come after the last one here, labelled with no look-ahead.

        The paper's method labels no new rows, so there they get no phase.
        """
        times, given, model = prepared.features.index, prepared.features.to_numpy(float), self.model
        if (n_past := times.searchsorted(self.times[-1], "right")) == len(times):
            return self
        before, rows = given[:n_past], given[n_past:]
        if self.columns is not None:
            before = np.column_stack([self.columns[name][-model.lags - 1 :] for name in self.decoded_names])
        phases, probabilities = np.full(len(rows), -1), np.full((len(rows), model.n_phases_), np.nan)
        if model.refine:
            phases, probabilities = labels_after(
                record_of(model), self._origin(before), rows, model.backend, model.min_duration
            )
        columns = {name: values[n_past:] for name, values in columns_of(prepared.described).items()}
        prices = None if prepared.close is None else prepared.close.to_numpy(float)[n_past:]
        scale = 1 if self.prices is None or prepared.close is None else self._scale(prepared.close, len(self.times))
        past = self if scale == 1 or self.prices is None else replace(self, prices=self.prices * scale)
        return past.followed_by(times[n_past:], phases, probabilities.T, columns, prices)

    def keeps_prices_of(self, earlier: History) -> bool:
        if self.prices is None or earlier.prices is None:
            return True
        return self.prices[: len(earlier.prices)].tobytes() == earlier.prices.tobytes()

    def _scale(self, close: pd.Series, stop: int) -> float:
        """By how much the prices before row ``stop`` have been scaled for a dividend since they were stored."""
        assert self.prices is not None
        scale = close.get(self.times[stop - 1], np.nan) / self.prices[stop - 1 - self.first_held]
        return float(scale) if scale > 0 and abs(scale - 1) > 1e-12 else 1.0
