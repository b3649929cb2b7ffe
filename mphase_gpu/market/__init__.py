"""From bars to the columns that are decoded, statistics by phase, and forecasts of risk."""

from ..reading.bars import read_bars
from .columns import features, returns, triplet
from .forecasting.risk import risk
from .statistics import phase_summary, tail_delta

__all__ = ["features", "phase_summary", "read_bars", "returns", "risk", "tail_delta", "triplet"]
