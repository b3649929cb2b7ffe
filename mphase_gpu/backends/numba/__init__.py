"""The default CPU backend. Its kernels loop over a group's members without the GIL, 64 rows at a time."""

from __future__ import annotations

from .. import requests as asks
from ..numpy import NumpyBackend
from .paper import balls, clustering, counts, hfs
from .refinement import chain, lags, lines, newton, point
from .rows import blanks, labels, lasting, scaling


def is_compiled() -> bool:
    """Judged by a kernel that a fit reaches late."""
    return labels.sum_moments.is_cached


class NumbaBackend(NumpyBackend):
    name = "numba"
    operations = NumpyBackend.operations | {
        asks.Survey: scaling.survey,
        asks.Correlate: blanks.correlate,
        asks.Fill: blanks.fill,
        asks.Scale: scaling.scale,
        asks.FindUsable: scaling.find_usable,
        asks.Take: scaling.take,
        asks.Expand: scaling.expand,
        asks.Gather: labels.gather,
        asks.GrowBalls: balls.grow_balls,
        asks.Membership: balls.membership,
        asks.CountBlocks: counts.count_blocks,
        asks.Contingency: counts.contingency,
        asks.BallEvidence: counts.ball_evidence,
        asks.Segment: hfs.segment,
        asks.Switches: hfs.switches,
        asks.SeedShares: clustering.seed_shares,
        asks.Assign: clustering.assign,
        asks.Start: labels.start,
        asks.ArgMax: labels.arg_max,
        asks.Lasting: lasting.lasting,
        asks.Moments: labels.moments,
        asks.Features: lines.features,
        asks.Pyramid: lines.pyramid,
        asks.Logits: lines.logits,
        asks.Tails: point.tails,
        asks.Regress: lines.regress,
        asks.BlockSquares: lines.block_squares,
        asks.Scatter: lags.scatter,
        asks.Depend: lags.depend,
        asks.Smooth: chain.smooth,
        asks.Filter: chain.forward,
    }
    composed = NumpyBackend.composed | {asks.Newton: newton.newton}
