"""From market data files to bars, from bars to features, and statistics by phase."""

from ..reading.bars import read_bars
from .columns import returns, triplet
from .statistics import phase_summary, tail_delta

__all__ = ["phase_summary", "read_bars", "returns", "tail_delta", "triplet"]
