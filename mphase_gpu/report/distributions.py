"""Figures of what the rows of each phase look like."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..estimator.decoder import PhaseDecoder, record_of
from ..market import statistics
from ..market.statistics import labelled_frame
from .estimates import kernel_densities, limits, sample_rows
from .palette import INK, color
from .style import colors, many_axes, one_axes, phase_legend, text

_MOST_POINTS = 5000
MOST_PAIRED = 4
MOST_DENSITIES = 9


def _sample(frame: pd.DataFrame, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = sample_rows(phases, _MOST_POINTS)
    return frame.to_numpy()[rows], phases[rows]


def _name_axis(ax: Axes, name: object, values: np.ndarray, axis: Any = "x") -> None:
    ax.set(**{f"{axis}label": text(name), f"{axis}lim": limits(values)})
    ax.ticklabel_format(axis=axis, scilimits=(-2, 4))
    ax.locator_params(axis=axis, nbins=5)


def _scatter(ax: Axes, names: pd.Index, values: np.ndarray, pair: Sequence[int], paint: Any, alpha: float) -> None:
    ax.scatter(values[:, pair[0]], values[:, pair[1]], c=paint, s=5, alpha=alpha, linewidths=0, rasterized=True)
    for axis, column in zip("xy", pair, strict=True):
        _name_axis(ax, names[column], values[:, column], axis)


def scatter(X: Any, labels: Any, *, axes: Any = None) -> np.ndarray:
    """Each pair of the first four columns, coloured by phase.

    Parameters
    ----------
    X : array or frame
    labels : array or Series
        A phase for each row.
    axes : array of Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> axes = mp.plot.scatter(X, labels)
    """
    frame, phases = labelled_frame(X, labels)
    pairs = list(combinations(range(min(frame.shape[1], MOST_PAIRED)), 2))
    if not pairs:
        raise ValueError("A scatter plot needs two columns. For one, use densities().")
    axes = many_axes(axes, len(pairs))
    values, sampled = _sample(frame, phases)
    for ax, pair in zip(axes, pairs, strict=True):
        _scatter(ax, frame.columns, values, pair, colors(phases.max() + 1)[sampled], 0.45)
    phase_legend(axes[min(len(axes), 3) - 1], np.unique(sampled))
    return axes


def balls(
    model: PhaseDecoder, X: Any, *, top: int = 8, columns: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """The ``top`` most heavily weighted balls over the fitted rows X, in the colour of the phase that they favour.

    Balls are projected on two columns. For one column with lags, those are its last two lags.

    Parameters
    ----------
    model : PhaseDecoder
    X : array or frame
    top : int
    columns : pair of int
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> model = mp.PhaseDecoder().fit(X)
    >>> ax = mp.plot.balls(model, X)
    """
    frame, phases = labelled_frame(X, model.labels_)
    fit = record_of(model).fit
    lagged = pd.concat([frame.shift(lag) for lag in range(fit.lags, -1, -1)], axis=1)
    if frame.shape[1] == 1 and fit.lags:
        lagged.columns = [f"{frame.columns[0]}, lag {lag}" for lag in range(fit.lags, -1, -1)]
    if lagged.shape[1] < 2:
        raise ValueError("Balls are drawn on two columns, and this model has one.")
    pair = [lagged.shape[1] - max(frame.shape[1], 2) + column for column in columns]
    ax = one_axes(ax, (4.5, 4))
    values, sampled = _sample(lagged, phases)
    _scatter(ax, lagged.columns, values, pair, "#777777", 0.3)
    scaled = fit.scaler.scale(values)
    sizes = np.maximum(np.bincount(sampled), 1)
    for ball in np.argsort(-model.ball_weights_, kind="stable")[:top]:
        center, squared = fit.balls.centers[ball], fit.balls.radii[ball]
        held = ((scaled - center) ** 2).sum(axis=1) <= squared
        shade = color(int((np.bincount(sampled, held) / sizes).argmax()))
        middle, corner = fit.scaler.unscale(np.stack([center, center + np.sqrt(squared)]))[:, pair]
        ax.add_patch(Ellipse(tuple(middle), *2 * (corner - middle), edgecolor=shade, facecolor=(shade, 0.06)))
    phase_legend(ax, np.unique(sampled))
    return ax


def densities(X: Any, labels: Any, *, axes: Any = None) -> np.ndarray:
    """A kernel density of each of the first nine columns in each phase.

    Parameters
    ----------
    X : array or frame
    labels : array or Series
        A phase for each row.
    axes : array of Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> axes = mp.plot.densities(X, labels)
    """
    frame, phases = labelled_frame(X, labels)
    frame = frame.iloc[:, :MOST_DENSITIES]
    present = np.unique(phases[phases >= 0])
    axes = many_axes(axes, frame.shape[1])
    for ax, name, values in zip(axes, frame.columns, frame.to_numpy().T, strict=True):
        grid, lines = kernel_densities(values, phases)
        for phase, line in lines.items():
            ax.fill_between(grid, line, facecolor=(color(phase), 0.15), edgecolor=color(phase))
        _name_axis(ax, name, values)
        ax.set(yticks=[], ylim=(0, None))
    axes[0].set_ylabel("density")
    phase_legend(axes[min(len(axes), 3) - 1], present)
    return axes


def tail_delta(X: Any, labels: Any, *, ax: Axes | None = None) -> Axes:
    """Bars of ``market.tail_delta`` for z = 1, 2 and 3.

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
    >>> ax = mp.plot.tail_delta(X, labels)
    """
    deltas = statistics.tail_delta(X, labels)
    ax = one_axes(ax, (max(4.5, 0.7 * min(len(deltas), 16)), 3.2))
    places = np.arange(len(deltas))
    for offset, level, shade in zip((-0.27, 0, 0.27), deltas, ("#333333", "#888888", "#c4c4c4"), strict=True):
        ax.bar(places + offset, deltas[level], 0.27, color=shade, label=f"beyond {level}σ")
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set_xticks(places, [text(name) for name in deltas.index], rotation=90 if len(deltas) > 4 else 0)
    ax.set_ylabel("tail share, volatile − calm")
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        columnspacing=0.8,
        handlelength=0.8,
    )
    return ax


def waiting_times(events: Any, labels: Any, *, ax: Axes | None = None) -> Axes:
    """A P-P plot of the gaps between 0-1 events against the geometric law, within each phase.

    Parameters
    ----------
    events, labels : arrays of shape (rows,)
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> ax = mp.plot.waiting_times(mp.excursions(X[:, 0]), labels)
    """
    frame, phases = labelled_frame(events, labels)
    if frame.shape[1] != 1 or not frame.isin([0, 1]).all(axis=None):
        raise ValueError("events must be one series of 0 and 1, as excursions(x) gives.")
    ax = one_axes(ax, (4, 4))
    rows = np.flatnonzero(frame.to_numpy())
    segment = np.cumsum(np.diff(phases, prepend=phases[0]) != 0)[rows]
    ax.plot([0, 1], [0, 1], color=INK, linewidth=0.6)
    present = np.unique(phases[phases >= 0])
    for phase in present:
        gaps = np.diff(rows)[(np.diff(segment) == 0) & (phases[rows[1:]] == phase)]
        lengths, counts = np.unique(gaps, return_counts=True)
        expected = 1 - (1 - np.mean(frame.to_numpy()[phases == phase])) ** lengths
        ax.plot(expected, np.cumsum(counts) / max(len(gaps), 1), "o", markersize=3, color=color(phase))
    ax.set(xlabel="geometric", ylabel="observed waiting times", xlim=(0, 1.02), ylim=(0, 1.02))
    phase_legend(ax, present)
    return ax
