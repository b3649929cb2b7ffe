"""The whole-array CPU backend. It needs no compiler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np

from ...support.host import available_memory, serial_blas
from .. import requests as asks
from ..records import Array
from . import balls, chain, hfs, labels, lines, rows, tails


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    shares_launches = False
    operations: ClassVar[dict[type, Callable[..., Any]]] = {
        asks.Place: rows.place,
        asks.Survey: rows.survey,
        asks.Scale: rows.scale,
        asks.Gather: rows.gather,
        asks.GrowBalls: balls.grow_balls,
        asks.CountBlocks: balls.count_blocks,
        asks.Membership: balls.membership,
        asks.BallEvidence: balls.ball_evidence,
        asks.Segment: hfs.segment,
        asks.DenseAt: labels.dense_at,
        asks.Assign: labels.assign,
        asks.Tally: labels.tally,
        asks.LabelBlocks: labels.label_blocks,
        asks.Relabel: labels.relabel,
        asks.Start: labels.start,
        asks.Top: labels.top,
        asks.Moments: labels.moments,
        asks.Features: lines.features,
        asks.Pyramid: lines.pyramid,
        asks.Logits: lines.logits,
        asks.Tails: tails.tails,
        asks.Regress: lines.regress,
        asks.Echo: lines.echo,
        asks.Smooth: chain.smooth,
        asks.Filter: chain.forward,
    }

    def serve(self, requests: Sequence[Any]) -> list[Any]:
        return [self.operations[type(request)](request) for request in requests]

    def session(self, rows: Array = None) -> AbstractContextManager[None]:
        return serial_blas()

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def free_bytes(self) -> int:
        return available_memory()
