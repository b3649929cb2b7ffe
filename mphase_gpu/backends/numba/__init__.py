"""The default CPU backend. Its kernels loop over a group's members without the GIL, 64 rows at a time."""

from __future__ import annotations

from .. import requests as asks
from ..numpy import NumpyBackend
from . import balls, bits, blanks, chain, clustering, hfs, labels, lags, lasting, lines, row, rows
from .compiler import is_cached


def is_compiled() -> bool:
    """Judged by a kernel that a fit reaches late."""
    return is_cached(labels.sum_moments)


class NumbaBackend(NumpyBackend):
    name = "numba"
    operations = NumpyBackend.operations | {
        asks.Survey: rows.survey,
        asks.Correlate: blanks.correlate,
        asks.Fill: blanks.fill,
        asks.Scale: rows.scale,
        asks.FindUsable: rows.find_usable,
        asks.Take: rows.take,
        asks.Expand: rows.expand,
        asks.Gather: labels.gather,
        asks.GrowBalls: balls.grow_balls,
        asks.Membership: balls.membership,
        asks.CountBlocks: bits.count_blocks,
        asks.Contingency: bits.contingency,
        asks.BallEvidence: bits.ball_evidence,
        asks.Segment: hfs.segment,
        asks.Switches: hfs.switches,
        asks.DenseAt: clustering.dense_at,
        asks.Assign: clustering.assign,
        asks.Start: labels.start,
        asks.ArgMax: labels.arg_max,
        asks.Lasting: lasting.lasting,
        asks.Moments: labels.moments,
        asks.Features: lines.features,
        asks.Pyramid: lines.pyramid,
        asks.Logits: lines.logits,
        asks.Tails: row.tails,
        asks.Regress: lines.regress,
        asks.BlockSquares: lines.block_squares,
        asks.Scatter: lags.scatter,
        asks.Depend: lags.depend,
        asks.Smooth: chain.smooth,
        asks.Filter: chain.forward,
    }
