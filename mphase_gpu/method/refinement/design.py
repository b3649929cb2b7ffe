"""The features of all rows, with what the regression needs to know about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.groups import ForAll, Ragged, take
from ...backends.protocol import Backend
from ...backends.records import OnDevice
from ...backends.requests import Orthogonalize, Spread
from ...backends.sampling import Sample
from .. import tuning
from ..rows.sampling import sample_size, steady_sample
from .basis import Basis, fit_basis


@dataclass
class Design:
    """An effect is a feature less what simpler groups explain of it, scaled to unit variance. Effect 0 is one."""

    basis: Basis
    all_points: OnDevice  # (D, N)
    features: OnDevice  # (F, N)
    sample: Sample  # of M rows, which stands in for all rows where only curvature or scale is wanted
    points: OnDevice  # (D, M): its points
    effects: OnDevice  # (E, M): and their effects
    to_effects: np.ndarray  # (E, F); zero for an effect that simpler ones explain, as on discrete columns
    is_kept: np.ndarray  # (E,) bool: the others
    group: ForAll  # (E,) 0 for the intercept, then rising with complexity
    is_high_order: tuple[bool, ...]

    def sampled(self, backend: Backend, series: np.ndarray, values: Ragged) -> Ragged:
        """``values`` of those series at the rows of the sample."""
        return backend.run(Spread(values, take(self.sample, series)))


def wanted_rows(n_dims: int) -> int:
    return min(max(tuning.SAMPLE_ROWS, tuning.SAMPLE_ROWS_A_COLUMN * n_dims), tuning.MOST_SAMPLE_ROWS)


def build_design(backend: Backend, points: Ragged) -> Design:
    sample = steady_sample(points.widths, sample_size(points.widths, wanted_rows(points.height)))
    sampled = backend.run(Spread(points, sample))
    basis, groups = fit_basis(backend, points, sampled)
    lines = np.concatenate([[0], *groups])
    group = ForAll(np.arange(len(groups) + 1).repeat([1, *map(len, groups)]))
    orthogonal = backend.run(Orthogonalize(sampled, basis.center, basis.axes, basis.products, ForAll(lines), group))
    degrees = basis.degrees[lines]
    return Design(
        basis=basis,
        all_points=points,
        features=backend.run(basis.features(points)),
        sample=sample,
        points=sampled,
        effects=orthogonal.effects,
        to_effects=orthogonal.to_effects,
        is_kept=np.asarray(orthogonal.to_effects.any(axis=2)),
        group=group,
        is_high_order=tuple(((np.abs(degrees) > 2) | (degrees == -1)).tolist()),
    )
