"""What all figures share: colours, axes, and a time axis with no blank nights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from ..reading.sessions import is_intraday, wall_clock

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
INK = "#222222"


def color(phase: int) -> str:
    return _PALETTE[phase % len(_PALETTE)]


def colors(n_phases: int) -> np.ndarray:
    return np.array([to_rgb(color(phase)) for phase in range(n_phases)])


def text(value: object) -> str:
    """Between two dollar signs, Matplotlib would read a name as a formula."""
    name = str(value)
    return (name if len(name) <= 28 else name[:27] + "…").replace("$", r"\$")


def one_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_shape(count: int) -> tuple[int, int]:
    return math.ceil(count / 3), min(count, 3)


def many_axes(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        from matplotlib import pyplot

        rows, columns = grid_shape(count)
        axes = pyplot.subplots(rows, columns, figsize=(3.6 * columns, 3 * rows), layout="constrained")[1]
    flat = np.ravel(axes)
    if len(flat) < count:
        raise ValueError(f"This figure needs {count} axes; got {len(flat)}.")
    for spare in flat[count:]:
        spare.set_visible(False)
    return np.array([one_axes(ax, (0, 0)) for ax in flat[:count]])


def phase_legend(ax: Axes, phases: Any, alpha: float = 1.0) -> None:
    handles = [Patch(color=color(phase), alpha=alpha, label=f"phase {phase}") for phase in phases]
    ax.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=8, frameon=False, borderaxespad=0)


def bin_starts(n_rows: int, bins: int = 2000) -> np.ndarray:
    return np.linspace(0, n_rows, min(n_rows, bins), endpoint=False).astype(np.int64)


def bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Along axis 0."""
    sizes = np.diff(starts, append=len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.add.reduceat(values, starts, axis=0, dtype=np.float64) / sizes


def time_axis(ax: Axes, index: pd.Index, day_marks: bool = False) -> None:
    """Rows are drawn side by side, and ticks name the times at which days, months or years begin."""
    ax.set_xlim(0, len(index))
    if not isinstance(index, pd.DatetimeIndex):
        ax.set_xlabel("row")
        return
    days = np.flatnonzero(np.diff(wall_clock(index)[0], prepend=-1 << 40))
    if day_marks and is_intraday(index) and len(days) <= 130:
        ax.vlines(days[1:], 0, 1, transform=ax.get_xaxis_transform(), color=INK, linewidth=0.4, alpha=0.4)
    ticks, form = days, "%Y-%m-%d"
    if len(days) < 3:
        ticks, form = bin_starts(len(index), 6), "%b %d %H:%M"
    for period, shorter in ((index[days].month, "%Y-%m"), (index[days].year, "%Y")):
        if len(changes := np.flatnonzero(np.diff(period)) + 1) >= 5:
            ticks, form = days[changes], shorter
    ticks = ticks[:: math.ceil(len(ticks) / (12 if form == "%Y" else 8))]
    ax.set_xticks(ticks, index[ticks].strftime(form))
