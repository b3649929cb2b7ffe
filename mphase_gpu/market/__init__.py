"""From bars to the columns that are decoded, and statistics by phase."""

from ..reading.bars import read_bars
from .columns import features, returns, triplet
from .statistics import phase_summary, tail_delta

__all__ = ["features", "phase_summary", "read_bars", "returns", "tail_delta", "triplet"]
