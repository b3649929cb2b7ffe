"""All that is known of one stock: its rows, and the phases of those that were fitted and of those since."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..estimator import results
from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.stream import labels_after
from .preparation import Prepared


@dataclass(frozen=True)
class History:
    model: PhaseDecoder
    labels: pd.Series
    probabilities: pd.DataFrame
    # The first release did not keep these:
    described: pd.DataFrame | None
    close: pd.Series | None

    @classmethod
    def of(cls, model: PhaseDecoder, prepared: Prepared) -> History:
        return cls(model, model.labels_, model.probabilities_, prepared.described, prepared.close)

    @property
    def n_online(self) -> int:
        return len(self.labels) - len(record_of(self.model).fit.labels)

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return None if self.described is None else self.described[record_of(self.model).names]

    @cached_property
    def segments(self) -> pd.DataFrame:
        return results.segments(self.labels.to_numpy(), np.array([0, len(self.labels)]), self.labels.index)

    @cached_property
    def present_run(self) -> pd.DataFrame:
        """The last segments that have one phase. Only a row with a blank can part them."""
        phases = self.segments["phase"].to_numpy()
        return self.segments.iloc[np.flatnonzero(np.diff(phases, prepend=-1))[-1] :]

    @property
    def last_probabilities(self) -> np.ndarray:
        return self.probabilities.iloc[self.segments["stop"].iloc[-1] - 1].to_numpy()

    def forecast(self, steps: int) -> np.ndarray:
        chain = record_of(self.model).model.chain
        return chain.forecast(chain.after(self.last_probabilities), steps)

    def extended(self, prepared: Prepared) -> History:
        """With the rows of ``prepared`` that come after the last one here, labelled with no look-ahead."""
        new = prepared.features.index > self.labels.index[-1]
        if not new.any():
            return self
        rows, lags = prepared.features[new], self.model.lags
        before = prepared.features[~new] if self.features is None else self.features
        run = self.present_run
        labels, probabilities = labels_after(
            self.model,
            rows.to_numpy(float),
            before.to_numpy(float)[len(before) - min(lags, len(before)) :],
            self.last_probabilities,
            (int(run["phase"].iloc[0]), len(self.labels) - int(run["start"].iloc[0])),
        )
        times = self.labels.index.append(rows.index).rename(self.labels.index.name)
        longer = replace(
            self,
            labels=pd.Series(np.append(self.labels, labels), times, name=self.labels.name),
            probabilities=pd.DataFrame(
                np.vstack([self.probabilities, probabilities]), times, self.probabilities.columns
            ),
        )
        if self.described is None:
            return longer
        added = prepared.described[new].reindex(columns=self.described.columns)
        described = pd.DataFrame(np.vstack([self.described, added]), times, self.described.columns)
        if self.close is None or prepared.close is None:
            return replace(longer, described=described)
        # Past prices may have been scaled for a dividend since they were stored.
        shared = (prepared.close[~new].iloc[-1:] / self.close.reindex(prepared.close.index[~new][-1:])).dropna()
        past = self.close.to_numpy() * (shared.iloc[0] if len(shared) else 1)
        return replace(longer, described=described, close=pd.Series(np.append(past, prepared.close[new]), times))
