"""The plain reference, which every other backend must match. It needs no compiler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np

from ...support.host import available_memory, serial_blas
from .. import requests as asks
from ..groups import Ragged, apart
from ..records import Array
from . import (
    axes,
    balls,
    blanks,
    bulk,
    chain,
    counting,
    hfs,
    labels,
    lags,
    lasting,
    lines,
    newton,
    rows,
    samples,
    tails,
)


def n_members(request: Any) -> int:
    first = request if isinstance(request, Ragged | np.ndarray | list) else None
    return (
        len(first)
        if first is not None
        else n_members(request[0] if isinstance(request, tuple) else next(iter(vars(request).values())))
    )


def _together(parts: Sequence[Any], is_on_device: bool) -> Any:
    if parts[0] is None:
        return None
    if fields := getattr(parts[0], "__dataclass_fields__", None):
        columns = (
            _together([getattr(part, name) for part in parts], "OnDevice" in field.type)
            for name, field in fields.items()
        )
        return type(parts[0])(*columns)
    return Ragged.of([np.ascontiguousarray(part) for part in parts]) if is_on_device else np.array(parts)


def for_each(operation: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """An operation on one member, as one on a group."""
    return lambda request: _together(
        list(map(operation, apart(request, n_members(request)))), type(request) not in asks.ON_THE_HOST
    )


_OF_ONE_MEMBER: dict[type, Callable[[Any], Any]] = {
    asks.Survey: rows.survey,
    asks.Correlate: blanks.correlate,
    asks.Fill: blanks.fill,
    asks.Scale: rows.scale,
    asks.FindUsable: rows.find_usable,
    asks.Take: rows.take,
    asks.Expand: rows.expand,
    asks.GrowBalls: balls.grow_balls,
    asks.CountBlocks: balls.count_blocks,
    asks.Membership: balls.membership,
    asks.BallEvidence: balls.ball_evidence,
    asks.Segment: hfs.segment,
    asks.Switches: labels.switches,
    asks.SeedShares: labels.seed_shares,
    asks.Assign: labels.assign,
    asks.Contingency: labels.contingency,
    asks.LabelBlocks: labels.label_blocks,
    asks.Relabel: labels.relabel,
    asks.Start: labels.start,
    asks.ArgMax: labels.arg_max,
    asks.Lasting: lasting.lasting,
    asks.Moments: labels.moments,
    asks.Features: lines.features,
    asks.Pyramid: lines.pyramid,
    asks.Logits: lines.logits,
    asks.Tails: tails.tails,
    asks.Regress: lines.regress,
    asks.BlockSquares: lines.block_squares,
    asks.Affine: lags.affine,
    asks.Scatter: lags.scatter,
    asks.Depend: lags.depend,
    asks.Smooth: chain.smooth,
    asks.Filter: chain.forward,
}
_OF_A_GROUP: dict[type, Callable[[Any], Any]] = {
    asks.Gather: rows.gather,
    asks.DrawSeeds: samples.draw_seeds,
    asks.RobustAxes: axes.robust_axes,
    asks.Orthogonalize: axes.orthogonalize,
    asks.Decorrelate: axes.decorrelate,
    asks.Overlap: samples.overlap,
    asks.Straddle: samples.straddle,
    asks.FindBulk: bulk.find_bulk,
}
# These make other requests of the backend that serves them.
_COMPOSED: dict[type, Callable[[Any, Any], Any]] = {
    asks.Spread: samples.spread,
    asks.Autocorrelate: samples.autocorrelate,
    asks.PoolBlocks: counting.pool_blocks,
    asks.Recluster: counting.recluster,
    asks.WeighBalls: counting.weigh_balls,
    asks.JudgeBalls: counting.judge_balls,
    asks.Newton: newton.newton,
}


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    operations: ClassVar[dict[type, Callable[[Any], Any]]] = {
        kind: for_each(operation) for kind, operation in _OF_ONE_MEMBER.items()
    } | _OF_A_GROUP
    composed: ClassVar[dict[type, Callable[[Any, Any], Any]]] = _COMPOSED

    def run(self, request: Any) -> Any:
        if composed := self.composed.get(type(request)):
            return composed(self, request)
        return self.operations[type(request)](request)

    def place(self, arrays: Sequence[Array], dtype: Any = None) -> list[Array]:
        on_host = [array if isinstance(array, np.ndarray) else array.get() for array in arrays]
        return on_host if dtype is None else [np.ascontiguousarray(array, dtype) for array in on_host]

    def fetch(self, values: Ragged) -> list[np.ndarray]:
        return apart(values, len(values))

    def stack(self, values: Ragged) -> np.ndarray:
        return values.stack().copy()

    def session(self, rows: Array = None) -> AbstractContextManager[None]:
        return serial_blas()

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def free_bytes(self) -> int:
        return available_memory()
