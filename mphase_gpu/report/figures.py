"""A stock's smaller figures, as data that the page's chart library draws when they come into view."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..decoding.history import History
from .charts import as_script
from .estimates import emission_rates, kernel_densities, limits, sample_rows
from .findings import phase_name
from .html import Markup, tag
from .palette import INK, bin_starts, color

_RISK_ROWS, _POINTS, _MOST_DENSITIES, _MOST_PAIRED = 1000, 1200, 6, 3


def _short(values: np.ndarray) -> list[float | None]:
    return [None if value != value else float(f"{value:.4g}") for value in values.tolist()]


def figure(traces: list[dict[str, Any]], caption: str, wide: bool = False, **layout: Any) -> Markup:
    data = as_script({"traces": traces, "layout": layout})
    return tag(
        "figure", tag("div", class_="plot"), data, tag("figcaption", caption), class_="whole" if wide else "part"
    )


def _axis(name: object, values: np.ndarray) -> dict[str, Any]:
    return {"name": str(name), "range": limits(values)}


def _labels(times: pd.Index) -> list[Any]:
    return list(times.tz_localize(None).astype(str)) if isinstance(times, pd.DatetimeIndex) else times.tolist()


def risk_figure(history: History) -> Markup | None:
    """Each return beside the value at risk that was forecast a row before."""
    if history.returns is None or not len(known := np.flatnonzero(~np.isnan((bounds := history.past_bounds())[:-1]))):
        return None
    returns = history.returns[known + 1]
    bound = bounds[known]
    is_hit = returns <= bound
    last = slice(-_RISK_ROWS, None)
    x = _labels(history.times[known + 1][last])
    shown = _short(returns[last])
    hits = np.flatnonzero(is_hit[last]).tolist()
    traces: list[dict[str, Any]] = [
        {"x": x, "y": shown, "name": "return", "mode": "markers", "marker": {"color": "#999", "size": 3}},
        {"x": x, "y": _short(bound[last]), "name": "1% value at risk", "line": {"color": color(0), "width": 1.3}},
        {
            "x": [x[at] for at in hits],
            "y": [shown[at] for at in hits],
            "name": "hit",
            "mode": "markers",
            "marker": {"color": color(1), "size": 8, "symbol": "x"},
        },
    ]
    caption = (
        f"The last {len(x):,} returns, and the loss that each was forecast to exceed one time in a hundred. Each "
        f"forecast was known at the time. Of all {len(returns):,}, {is_hit.sum():,} were hit: {is_hit.mean():.1%}."
    )
    is_daily = len(x[0]) <= 10
    across = {"type": "date"} if is_daily else {"type": "category", "nticks": 3, "tickangle": 0}
    return figure(traces, caption, True, xaxis=across, yaxis={"tickformat": ".1%"})


def diagnostics(history: History) -> Iterator[Markup]:
    columns, phases, count = history.shown, history.phases, history.model.n_phases_
    for name in history.decoded_names[:_MOST_DENSITIES]:
        grid, lines = kernel_densities(columns[name], phases)
        across = {"x0": float(grid[0]), "dx": float(2 * (grid[1] - grid[0])), "fill": "tozeroy"}
        traces = [
            across
            | {
                "y": _short(line[::2]),
                "name": phase_name(phase, count, history.template.order_by),
                "line": {"color": color(phase)},
            }
            for phase, line in lines.items()
        ]
        yield figure(traces, f"The density of {name} in each phase.", xaxis={"name": name}, yaxis={"visible": False})
    rows = sample_rows(phases, _POINTS)
    marks = {"mode": "markers", "marker": {"color": list(map(color, phases[rows].tolist())), "size": 3, "opacity": 0.6}}
    for a, b in combinations(history.decoded_names[:_MOST_PAIRED], 2):
        x, y = columns[a][rows], columns[b][rows]
        points = marks | {"x": _short(x), "y": _short(y), "showlegend": False}
        yield figure([points], f"{a} and {b}, on a sample of rows.", xaxis=_axis(a, x), yaxis=_axis(b, y))
    fitted_times = history.model.labels_.index
    rows = bin_starts(len(fitted_times), 300)
    rates = np.nan_to_num(100 * emission_rates(history.model, rows)).round().astype(int)
    heat = {
        "type": "heatmap",
        "z": rates.tolist(),
        "x": _labels(fitted_times[rows]),
        "colorscale": "Cividis",
        "showscale": False,
    }
    caption = "The emission matrix: how often, in percent, the rows of each time fall in each ball."
    across = {"type": "category", "nticks": 3, "tickangle": 0, "color": INK}
    yield figure(
        [heat | {"zmin": 0, "zmax": float(np.quantile(rates, 0.99))}],
        caption,
        True,
        xaxis=across,
        yaxis={"name": "ball"},
    )
