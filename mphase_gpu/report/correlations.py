"""How the columns of a joint decode move together in each phase."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..decoding.history import History
from .figures import figure
from .findings import phase_name
from .html import Markup, table, tag

_MOST_SHOWN, _MOST_NAMED = 100, 15  # stocks
_CAUTION = (
    "This describes the history, and forecasts nothing. Correlations by phase seldom repeat from one half of a history "
    "to the other, and a smooth drift with no phases gives equally convincing ones."
)


def _heat_map(correlations: pd.DataFrame, title: str) -> Markup:
    names = list(map(str, correlations.columns))
    cells = correlations.round(2).astype(object).where(correlations.notna(), None).to_numpy().tolist()
    heat = {"type": "heatmap", "z": cells, "x": names, "y": names, "zmin": -1, "zmax": 1, "colorscale": "RdBu"}
    axis = {"type": "category", "showticklabels": len(names) <= _MOST_NAMED, "ticks": ""}
    return figure(
        [heat | {"colorbar": {"thickness": 8}}], f"In {title}.", xaxis=axis, yaxis=axis | {"autorange": "reversed"}
    )


def correlations_by_phase(history: History) -> list[Markup]:
    """A section of the page; none unless several stocks were decoded jointly into several phases."""
    phases = np.unique(history.runs.phase).tolist()
    returns = history.features
    if not history.recipe.joint or returns is None or returns.shape[1] < 2 or len(phases) < 2:
        return []
    shown = returns.iloc[:, :_MOST_SHOWN]
    by_title = {
        phase_name(phase, history.n_phases, history.template.order_by): shown[history.phases == phase].corr()
        for phase in phases
    }
    pairs = np.triu_indices(shown.shape[1], 1)
    rows = []
    for title, correlations in by_title.items():
        of_pairs = pd.Series(correlations.to_numpy()[pairs])
        rows.append([title, *of_pairs.agg(["mean", "min", "max"]).round(2)])
    of_some = f" It is of the first {_MOST_SHOWN} stocks." if returns.shape[1] > _MOST_SHOWN else ""
    return [
        tag("h2", "Correlations by phase"),
        table(["phase", "mean of the pairs", "lowest", "highest"], rows),
        *(_heat_map(correlations, title) for title, correlations in by_title.items()),
        tag("p", _CAUTION + of_some, class_="quiet"),
    ]
