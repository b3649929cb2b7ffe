"""What all figures share: colours, axes, and a time axis with no blank nights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from ..panel.times import is_intraday, wall_clock
from .palette import INK, bin_starts, color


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
        ticks = bin_starts(len(index), 6)
        form = "%b %d %H:%M"
    for period, shorter in ((index[days].month, "%Y-%m"), (index[days].year, "%Y")):
        if len(changes := np.flatnonzero(np.diff(period)) + 1) >= 5:
            ticks, form = days[changes], shorter
    ticks = ticks[:: math.ceil(len(ticks) / (12 if form == "%Y" else 8))]
    ax.set_xticks(ticks, index[ticks].strftime(form))
