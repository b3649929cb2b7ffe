"""report.html: the finding first, then the figures and tables behind it."""

from __future__ import annotations

from collections.abc import Iterator
from math import comb
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimator.functions import excursions, phase_test
from ..market.preparation import Prepared
from ..market.statistics import phase_summary, tail_delta
from . import distributions, timelines
from .findings import findings, moment, phase_name
from .html import Markup, canvas, page, picture, table, tag
from .style import grid_shape

if TYPE_CHECKING:
    from ..estimator.decoder import PhaseDecoder

_PERMUTATIONS = 99
_TESTED_ROWS = 50_000
_MOST_TABULATED = 30


def _pvalue(model: PhaseDecoder, features: pd.DataFrame) -> float | None:
    rows = features.dropna()[-_TESTED_ROWS:]
    if len(rows) < 100 + 2 * model.lags:
        return None
    # Market rows depend on their neighbours, which alone must not count as phases.
    options = {"lags": model.lags, "block": min(10, len(rows) // 100), "n_permutations": _PERMUTATIONS}
    return phase_test(rows, backend=model.backend, lengths=None, random_state=0, **options).pvalue


def _timelines(model: PhaseDecoder, prepared: Prepared) -> Markup:
    shown = prepared.features
    if prepared.close is not None:
        shown = pd.concat([prepared.close.rename("price"), shown], axis=1)
    lanes = min(shown.shape[1], timelines.MOST_LANES)
    height = 0.8 + lanes * (0.9 if lanes < 6 else 0.55)
    figure = canvas(11, height + 1.4)
    above, below = figure.subplots(2, height_ratios=[height, 0.9])
    timelines.series(shown, model.labels_, ax=above)
    timelines.probabilities(model, ax=below).legend(handles=[], frameon=False)
    some = f"The first {lanes} columns" if lanes < shown.shape[1] else "The series"
    return picture(figure, f"{some}, shaded by phase, and each phase's probability. Times with no rows take no space.")


def _figures(model: PhaseDecoder, features: pd.DataFrame) -> Iterator[Markup]:
    labels, n_columns = model.labels_, features.shape[1]
    for draw, count, caption in (
        (
            distributions.densities,
            min(n_columns, distributions.MOST_DENSITIES),
            "Each column's density in each phase.",
        ),
        (
            distributions.scatter,
            comb(min(n_columns, distributions.MOST_PAIRED), 2),
            "Pairs of columns, on a sample of rows.",
        ),
    ):
        if count:
            rows, columns = grid_shape(count)
            figure = canvas(3.66 * columns, 2.8 * rows)
            draw(features, labels, axes=figure.subplots(rows, columns))
            yield picture(figure, caption)

    figure = canvas(11, 3.4)
    tails, waits, spheres = figure.subplots(1, 3)
    distributions.tail_delta(features.iloc[:, : timelines.MOST_LANES], labels, ax=tails)
    distributions.waiting_times(excursions(features.iloc[:, 0]), labels, ax=waits)
    caption = (
        "Left: how much more often each column is far from its mean in the volatile phase. Next: waits between "
        f"extreme values of {features.columns[0]}; near the diagonal, a phase has no clustering left in it."
    )
    if n_columns > 1 or model.lags:
        distributions.balls(model, features, ax=spheres)
        caption += " Right: the balls that tell the phases apart best."
    else:
        spheres.set_visible(False)
    yield picture(figure, caption)
    figure = canvas(11, 3)
    timelines.emission(model, ax=figure.subplots())
    yield picture(figure, "The emission matrix: how often each ball is hit over time, as HFS sees it.")


def _tables(model: PhaseDecoder, features: pd.DataFrame) -> Iterator[Markup]:
    features = features.iloc[:, :_MOST_TABULATED]
    summary = phase_summary(features, model.labels_)
    names = [phase_name(phase, model.n_phases_) for phase in summary.index]
    titles = [
        "share of rows",
        "segments",
        "mean duration, rows",
        *(f"chance that the next row is in phase {p}" for p in summary.index),
    ]
    titles += [f"{statistic} of {name}" for statistic in ("mean", "standard deviation") for name in features]
    yield table(["", *names], ([title, *values] for title, values in zip(titles, summary.to_numpy().T, strict=False)))
    if 1 < features.shape[1] <= timelines.MOST_LANES:
        yield tag("h2", "Correlations")
        for phase, name in zip(summary.index, names, strict=True):
            matrix = features[model.labels_ == phase].corr().round(2)
            yield table([name, *features], matrix.itertuples())
    yield tag("h2", "Tail deltas")
    yield tag(
        "p",
        "The share of rows beyond z standard deviations in the most volatile phase, less that in the calmest.",
    )
    yield table(["", "z = 1", "z = 2", "z = 3"], tail_delta(features, model.labels_).round(4).itertuples())


def stock_page(name: str, model: PhaseDecoder, prepared: Prepared, notes: list[str], warnings: list[str]) -> str:
    features = prepared.features
    span = " to ".join(moment(time, features.index) for time in features.index[[0, -1]])
    zone = getattr(features.index, "tz", None)
    sentences = findings(model, features, _pvalue(model, features), _PERMUTATIONS)
    method = [
        "Each label uses the whole series, later rows included. For a backtest, use mphase predict --online.",
        "Phases are numbered by the variance within them, from calm to volatile.",
        f"Decoded on the {model.backend_} backend with {len(model.ball_radii_)} balls and min_run {model.min_run_}.",
    ]
    if len(features) > _TESTED_ROWS:
        method.append(f"The shuffling test used the last {_TESTED_ROWS:,} rows.")
    with np.errstate(all="ignore"):
        return page(
            f"Phases of {name}",
            tag("p", f"{len(features):,} rows, {span}" + (f" ({zone})" if zone else ""), class_="quiet"),
            tag("div", *(tag("p", sentence) for sentence in sentences), class_="finding"),
            *(tag("p", warning, class_="warning") for warning in warnings),
            _timelines(model, prepared),
            tag("h2", "What tells the phases apart"),
            *_figures(model, features),
            tag("h2", "By phase"),
            *_tables(model, prepared.described),
            tag("h2", "What was assumed"),
            tag("ul", *(tag("li", note) for note in notes + method)),
        )
