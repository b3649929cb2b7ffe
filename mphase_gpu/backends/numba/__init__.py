"""The default CPU backend: the NumPy one, with threaded and vectorised loops for the hot operations."""

from __future__ import annotations

from .. import requests as asks
from ..numpy import NumpyBackend
from . import balls, bits, chain, clustering, hfs, labels, lines, row


class NumbaBackend(NumpyBackend):
    name = "numba"
    operations = NumpyBackend.operations | {
        asks.GrowBalls: balls.grow_balls,
        asks.Membership: balls.membership,
        asks.CountBlocks: bits.count_blocks,
        asks.Tally: bits.tally,
        asks.BallEvidence: bits.ball_evidence,
        asks.Segment: hfs.segment,
        asks.Assign: clustering.assign,
        asks.Features: lines.features,
        asks.Gather: lines.gather,
        asks.Pyramid: lines.pyramid,
        asks.Logits: lines.logits,
        asks.Tails: row.tails,
        asks.Moments: labels.moments,
        asks.Regress: lines.regress,
        asks.Echo: lines.echo,
        asks.Smooth: chain.smooth,
    }
