"""Figures on Matplotlib axes. Each function draws on the axes given, or on new ones, and returns them."""

from .report.distributions import balls, densities, scatter, tail_delta, waiting_times
from .report.timelines import emission, probabilities, series

__all__ = [
    "balls",
    "densities",
    "emission",
    "probabilities",
    "scatter",
    "series",
    "tail_delta",
    "waiting_times",
]
