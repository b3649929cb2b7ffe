"""The one record of a fit, which the estimator, the saved format and the command share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..method.fit import Fit
from ..method.refinement.model import Model
from ..method.rows.imputing import Imputer
from .frames import Container

NOT_REFINED = "With refine=False only the fitted rows get labels. Fit with refine=True to predict."


@dataclass(frozen=True)
class Record:
    fit: Fit
    container: Container
    names: list[Any] | None  # of the columns
    backend: str
    preparation: dict[str, Any] | None = None  # how the command made X from a file
    imputer: Imputer | None = None  # with missing="partial"

    @property
    def model(self) -> Model:
        if self.fit.model is None:
            raise ValueError(NOT_REFINED)
        return self.fit.model
