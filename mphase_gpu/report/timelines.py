"""Figures along time. Long series are binned first, so the cost of drawing does not grow with the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..estimator.decoder import PhaseDecoder
from ..estimator.frames import to_host
from ..market.statistics import labelled_frame
from .estimates import emission_rates
from .palette import INK, bin_means, bin_starts
from .style import colors, one_axes, phase_legend, text, time_axis

_SHADE = 0.32
MOST_LANES = 12


def series(X: Any, labels: Any, *, ax: Axes | None = None) -> Axes:
    """The first twelve columns, each in its own lane, shaded by phase.

    Parameters
    ----------
    X : array or frame
    labels : array or Series
        A phase for each row.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> ax = mp.plot.series(X, labels)
    """
    frame, phases = labelled_frame(X, labels)
    frame = frame.iloc[:, :MOST_LANES]
    n_rows, n_lanes = frame.shape
    ax = one_axes(ax, (11, 1.4 + 0.8 * n_lanes))
    starts = bin_starts(n_rows)
    n_phases = phases.max() + 1
    shares = bin_means(phases[:, None] == np.arange(n_phases), starts)
    shading = 1 - _SHADE * shares @ (1 - colors(n_phases))
    ax.imshow(shading[None], aspect="auto", extent=(0, n_rows, -n_lanes, 0), interpolation="antialiased")
    marks: dict[float, str] = {}
    for lane, values in enumerate(frame.to_numpy().T):
        if np.isnan(values).all():
            continue
        low, high = np.nanquantile(values, [0.0005, 0.9995])
        heights = 0.06 + 0.88 * np.clip((values - low) / (high - low or 1), 0, 1) - lane - 1
        for value in MaxNLocator(3, min_n_ticks=2).tick_values(low, high):
            if low <= value <= high:
                marks[0.06 + 0.88 * (value - low) / (high - low or 1) - lane - 1] = f"{value + 0:.6g}"
        envelope = np.column_stack([np.fmin.reduceat(heights, starts), np.fmax.reduceat(heights, starts)])
        ax.plot(np.repeat(starts + 0.5, 2), envelope.ravel(), color=INK, linewidth=0.5)
    ax.set_yticks(-0.5 - np.arange(n_lanes), [text(name) for name in frame])
    ax.set_ylim(-n_lanes, 0)
    # Names are the major ticks, on the left, and values the minor ones, on the right.
    ax.yaxis.remove_overlapping_locs = False
    ax.set_yticks(list(marks), list(marks.values()), minor=True)
    ax.tick_params(axis="y", which="minor", left=False, labelleft=False, right=True, labelright=True, labelsize=7)
    time_axis(ax, frame.index, day_marks=True)
    ax.hlines(-np.arange(1, n_lanes), 0, n_rows, color="white", linewidth=1.5)
    phase_legend(ax, np.unique(phases[phases >= 0]), _SHADE)
    return ax


def probabilities(model: PhaseDecoder, *, ax: Axes | None = None) -> Axes:
    """The probability of each phase at each fitted row, stacked.

    Parameters
    ----------
    model : PhaseDecoder
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> model = mp.PhaseDecoder().fit(X)
    >>> ax = mp.plot.probabilities(model)
    """
    frame = pd.DataFrame(to_host(model.probabilities_))
    ax = one_axes(ax, (11, 2))
    starts = bin_starts(len(frame))
    means = bin_means(np.nan_to_num(frame.to_numpy()), starts)
    heights = np.vstack([means, means[-1:]]).T[::-1]
    ax.stackplot(np.append(starts, len(frame)), heights, colors=colors(len(heights))[::-1], step="post", linewidth=0)
    ax.set(ylim=(0, 1), ylabel="probability")
    time_axis(ax, frame.index)
    phase_legend(ax, range(len(heights)))
    return ax


def emission(model: PhaseDecoder, *, ax: Axes | None = None) -> Axes:
    """A heat map of the emission matrix, with balls ordered by the phase in which they are dense.

    Parameters
    ----------
    model : PhaseDecoder
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> model = mp.PhaseDecoder().fit(X)
    >>> ax = mp.plot.emission(model)
    """
    labels = pd.Series(to_host(model.labels_))
    rates = emission_rates(model, bin_starts(len(labels), 1500))
    ax = one_axes(ax, (11, 3.2))
    extent = (0, len(labels), 0, len(rates))
    top = np.nanquantile(rates, 0.99)
    image = ax.imshow(rates, aspect="auto", origin="lower", extent=extent, cmap="cividis", vmax=top)
    ax.figure.colorbar(image, ax=ax, label="event rate", pad=0.01)
    ax.set_ylabel("ball")
    time_axis(ax, labels.index)
    return ax
