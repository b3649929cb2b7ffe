"""The decoder's parameters, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.numpy.weighting import RULES
from ..support.checks import is_count, is_number, is_one_of, require, require_count
from .labelling import Hold

_MOST_PHASES = 1000


def check_search(penalty: Any, min_run: Any) -> None:
    known = is_one_of(penalty, "aic", "bic") or (is_number(penalty) and penalty >= 0)
    require(known, "penalty", "'aic', 'bic' or a number of at least 0", penalty)
    known = is_one_of(min_run, "auto") or is_count(min_run, 1)
    require(known, "min_run", "'auto' or a whole number of at least 1", min_run)


def make_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(1 << 31))
    known = random_state is None or isinstance(random_state, np.random.Generator) or is_count(random_state, 0, math.inf)
    require(known, "random_state", "None, a whole number of at least 0 or a NumPy generator", random_state)
    return np.random.default_rng(random_state)


@dataclass(frozen=True)
class Settings:
    n_phases: int | str = 2
    n_balls: int = 100
    ball_fraction: float = 0.1
    centers: Any = None
    penalty: str | float = "aic"
    min_run: int | str = "auto"
    weighting: str = "entropy"
    learning_rate: float = 0.5
    lags: int = 0
    shuffle_window: int = 30
    refine: bool = True
    standardize: bool = True
    random_state: Any = 0
    min_duration: int = 1
    warm_start: bool = False
    shortest_stay: float = 10
    missing: str = "skip"
    transition: Any = None
    switch_odds: float = 1
    order_by: Any = None

    def __post_init__(self) -> None:
        known = is_one_of(self.n_phases, "auto") or is_count(self.n_phases, 1, _MOST_PHASES)
        require(known, "n_phases", f"'auto' or a whole number from 1 to {_MOST_PHASES}", self.n_phases)
        for name, least in (("n_balls", 1), ("lags", 0), ("shuffle_window", 1), ("min_duration", 1)):
            require_count(name, getattr(self, name), least)
        fraction, rate = self.ball_fraction, self.learning_rate
        require(is_number(fraction) and 0 < fraction < 1, "ball_fraction", "above 0 and below 1", fraction)
        require(is_number(rate) and 0 < rate <= 1, "learning_rate", "above 0 and at most 1", rate)
        check_search(self.penalty, self.min_run)
        rules = ", ".join(map(repr, RULES))
        require(is_one_of(self.weighting, *RULES), "weighting", f"one of {rules}", self.weighting)
        for name in ("refine", "standardize", "warm_start"):
            require(isinstance(getattr(self, name), bool | np.bool_), name, "True or False", getattr(self, name))
        if self.n_phases == "auto" and not self.refine:
            raise ValueError("n_phases='auto' needs refine=True: the paper's method has no score for a count.")
        if self.warm_start and not self.refine:
            raise ValueError("warm_start=True needs refine=True: the paper's method leaves no model to start from.")
        stay = self.shortest_stay
        require(is_number(stay) and stay >= 1, "shortest_stay", "a number of rows, at least 1", stay)
        odds = self.switch_odds
        require(is_number(odds) and odds >= 1, "switch_odds", "a number of at least 1", odds)
        is_column = self.order_by is None or isinstance(self.order_by, str) or is_count(self.order_by, 0)
        require(is_column, "order_by", "None, or a column's name or place", self.order_by)
        require(is_one_of(self.missing, "skip", "partial"), "missing", "'skip' or 'partial'", self.missing)
        if self.given_transition() is not None and not self.refine:
            raise ValueError("transition needs refine=True: the paper's method has no chain.")

    @property
    def hold(self) -> Hold:
        return Hold(int(self.min_duration), float(self.switch_odds))

    @property
    def has_stand_in(self) -> bool:
        """Whether a phase that a fit lacks may be made up: only a wider one can be."""
        return self.n_phases != 1 and self.order_by is None

    def ordering_column(self, names: list[Any] | None, n_columns: int) -> int | None:
        """A name comes before a place."""
        if self.order_by is None:
            return None
        if names and self.order_by in names:
            return names.index(self.order_by)
        wanted = f"one of the columns {names}, or " if names else ""
        is_place = is_count(self.order_by, 0, n_columns - 1)
        require(is_place, "order_by", f"{wanted}a column's place from 0 to {n_columns - 1}", self.order_by)
        return int(self.order_by)

    def given_transition(self) -> np.ndarray | None:
        if self.transition is None:
            return None
        try:
            matrix = np.array(self.transition, float)
        except (TypeError, ValueError):
            matrix = np.array(np.nan)
        wanted = f"a matrix of n_phases by n_phases chances, and n_phases is {self.n_phases!r}"
        require(matrix.shape == (self.n_phases,) * 2, "transition", wanted, self.transition)
        is_chain = (matrix >= 0).all() and np.allclose(matrix.sum(axis=1), 1, atol=1e-6, rtol=0)
        require(bool(is_chain), "transition", "chances of at least 0, each row of which sums to 1", matrix.tolist())
        return matrix

    def given_centers(self, n_dims: int) -> np.ndarray | None:
        if self.centers is None:
            return None
        wanted = f"finite numbers of shape (balls, {n_dims}): one column for each column of X at each lag"
        try:
            centers = np.array(
                self.centers.get() if hasattr(self.centers, "__cuda_array_interface__") else self.centers,
                float,
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"centers must be {wanted}.") from error
        centers = centers[:, None] if centers.ndim == 1 and n_dims == 1 else centers
        if centers.shape[1:] != (n_dims,) or not centers.size or not np.isfinite(centers).all():
            raise ValueError(f"centers must be {wanted}; got shape {centers.shape}.")
        return centers
