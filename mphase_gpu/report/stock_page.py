"""report.html: the present phase first, then the chart, figures and tables behind it."""

from __future__ import annotations

from collections.abc import Iterator
from math import comb
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimator.functions import excursions, phase_test
from ..market.history import History
from ..market.statistics import phase_summary, tail_delta
from . import distributions, timelines
from .charts import stock_chart
from .findings import findings, moment, outlook, phase_name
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


def _figures(model: PhaseDecoder, features: pd.DataFrame, labels: pd.Series) -> Iterator[Markup]:
    n_columns = features.shape[1]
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
        distributions.balls(model, features[: len(model.labels_)], ax=spheres)
        caption += " Right: the balls that tell the phases apart best."
    else:
        spheres.set_visible(False)
    yield picture(figure, caption)
    figure = canvas(11, 3)
    timelines.emission(model, ax=figure.subplots())
    yield picture(figure, "The emission matrix: how often each ball is hit over time, as HFS sees it.")


def _tables(model: PhaseDecoder, features: pd.DataFrame, labels: pd.Series) -> Iterator[Markup]:
    features = features.iloc[:, :_MOST_TABULATED]
    summary = phase_summary(features, labels)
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
            matrix = features[labels == phase].corr().round(2)
            yield table([name, *features], matrix.itertuples())
    yield tag("h2", "Tail deltas")
    yield tag(
        "p",
        "The share of rows beyond z standard deviations in the most volatile phase, less that in the calmest.",
    )
    yield table(["", "z = 1", "z = 2", "z = 3"], tail_delta(features, labels).round(4).itertuples())


def _details(history: History) -> Iterator[Markup]:
    if history.features is None or history.described is None:
        advice = "An earlier release stored this stock without its prices. Give mphase update its whole history once."
        yield tag("p", advice, class_="warning")
        return
    yield tag("h2", "What tells the phases apart")
    yield from _figures(history.model, history.features, history.labels)
    yield tag("h2", "By phase")
    yield from _tables(history.model, history.described, history.labels)


def stock_page(name: str, history: History, notes: list[str], warnings: list[str]) -> str:
    model, features, index = history.model, history.features, history.times
    span, zone = " to ".join(moment(time, index) for time in index[[0, -1]]), getattr(index, "tz", None)
    sentences = findings(history, None if features is None else _pvalue(model, features), _PERMUTATIONS)
    method = [
        "Each fitted label uses the whole series, later rows included. For a backtest, use mphase predict --online.",
        "Phases are numbered by the variance within them, from calm to volatile.",
        f"Decoded on the {model.backend_} backend with {len(model.ball_radii_)} balls and min_run {model.min_run_}.",
    ]
    if count := history.n_online:
        method.append(f"The last {count:,} rows, from {moment(index[-count], index)}, were labelled online.")
    if len(index) > _TESTED_ROWS:
        method.append(f"The shuffling test used the last {_TESTED_ROWS:,} rows.")
    with np.errstate(all="ignore"):
        return page(
            f"Phases of {name}",
            tag("p", f"{len(index):,} rows, {span}" + (f" ({zone})" if zone else ""), class_="quiet"),
            tag("div", *(tag("p", sentence) for sentence in outlook(history)), class_="finding"),
            *(tag("p", warning, class_="warning") for warning in warnings),
            stock_chart(history),
            tag("h2", "The whole history"),
            *(tag("p", sentence) for sentence in sentences[: -1 if model.n_phases_ > 1 else None]),
            *_details(history),
            tag("h2", "What was assumed"),
            tag("ul", *(tag("li", note) for note in notes + method)),
        )
