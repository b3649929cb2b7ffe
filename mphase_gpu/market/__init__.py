"""From market data files to bars, from bars to features, and statistics by phase."""

from ._bars import read_bars
from ._features import returns, triplet
from ._statistics import phase_summary, tail_delta

__all__ = ["phase_summary", "read_bars", "returns", "tail_delta", "triplet"]
