"""report.html: the present phase and risk first, then the history, and the method's diagnostics folded away."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..decoding.history import History
from ..estimator.functions import phase_test
from ..market.forecasting.seasons import rows_a_year
from ..method.hardware.choice import host_backend
from ..support.words import end_words
from .charts import stock_chart
from .correlations import correlations_by_phase
from .figures import diagnostics, risk_figure
from .findings import duration, findings, outlook, phase_name
from .html import Markup, as_percent, asset, folded, page, table, tag

_PERMUTATIONS = 39
_TESTED_ROWS = 8_000
_MOST_TABULATED, _MOST_CORRELATED = 30, 12


def shuffle_test(history: History) -> float | None:
    """The p-value against "there are no phases", on the last fitted rows."""
    model, features = history.model, history.features
    if features is None or len(rows := features[: history.n_fitted][-_TESTED_ROWS:].dropna()) < 100 + 2 * model.lags:
        return None
    # Market rows depend on their neighbours, which alone must not count as phases.
    options = {"lags": model.lags, "block": min(10, len(rows) // 100), "n_permutations": _PERMUTATIONS}
    return phase_test(
        rows,
        backend=host_backend(model.backend).name,
        lengths=None,
        random_state=0,
        **options,
    ).pvalue


def _phases(history: History) -> Markup:
    runs, returns, rows = history.runs, history.returns, []
    a_year = rows_a_year(history.rows, history.recipe.bar_ticks) if returns is not None else 0
    for phase in np.unique(runs.phase).tolist():
        stays = runs.rows[runs.phase == phase]
        row = [
            phase_name(phase, history.n_phases, history.template.order_by),
            as_percent(stays.sum() / runs.rows.sum()),
        ]
        row += [duration(stays.mean(), history)]
        rows.append(
            row + ([] if returns is None else [as_percent(np.nanstd(returns[history.phases == phase]) * a_year**0.5)])
        )
    return table(["phase", "share of the time", "mean stay", "volatility a year"][: len(rows[0])], rows)


def _tables(history: History) -> Iterator[Markup]:
    assert history.by_phase
    by_phase = history.by_phase
    phases = np.unique(history.runs.phase).tolist()
    names = by_phase.names[:_MOST_TABULATED]
    titles = [phase_name(phase, history.n_phases, history.template.order_by) for phase in phases]
    moments = [by_phase.moments(phase) for phase in phases]
    chances = history.model.transition_matrix_
    rows = [[f"chance that the next row is in phase {to}", *chances[phases, to]] for to in phases]
    for title, part in (("mean", "mean"), ("standard deviation", "std")):
        rows += [
            [f"{title} of {name}", *(getattr(of_phase, part)[at] for of_phase in moments)]
            for at, name in enumerate(names)
        ]
    yield from (tag("h3", "The columns by phase"), table(["", *titles], rows))
    if 1 < len(names) <= _MOST_CORRELATED:
        yield tag("h3", "Correlations")
        for title, phase_moments in zip(titles, moments, strict=True):
            yield table(
                [title, *names],
                ([name, *line] for name, line in zip(names, phase_moments.correlation.round(2), strict=True)),
            )
    yield tag("h3", "Tail deltas")
    yield tag("p", "The share of rows beyond z standard deviations in the last phase, less that in phase 0.")
    yield table(
        ["", "z = 1", "z = 2", "z = 3"],
        ([name, *line] for name, line in zip(names, by_phase.tail_delta().round(4), strict=False)),
    )


def _importances(history: History) -> list[Markup]:
    model = history.model
    if not history.by_phase or model.n_features_in_ < 2 or model.n_phases_ < 2 or not model.refine:
        return []
    ranked = sorted(zip(model.feature_importances_, history.decoded_names, strict=True), reverse=True)
    rows = [[name, as_percent(share)] for share, name in ranked[:_MOST_TABULATED]]
    return [table(["column", "share in telling the phases apart"], rows)]


def _hindsight(history: History) -> str:
    count = history.n_online
    if not count:
        return "All these labels are hindsight: each uses later rows too. A backtest needs walk_forward."
    last_fitted = history.moment(history.rows.ticks[-count - 1])
    return (
        f"Labels up to {last_fitted} are hindsight: each uses later rows too. The last {count:,} "
        "were labelled online, and so were known at the time."
    )


def stock_page(name: str, history: History, notes: list[str], warnings: list[str], pvalue: float | None) -> str:
    model, index = history.model, history.times
    span = " to ".join(map(history.moment, history.rows.ticks[[0, -1]]))
    zone = getattr(index, "tz", None)
    method = [
        f"Phases are numbered from {' to '.join(end_words(model.order_by))}.",
        f"Decoded on the {model.backend_} backend with {len(model.ball_radii_)} balls and min_run {model.min_run_}.",
    ]
    if history.n_fitted > _TESTED_ROWS:
        method.append(f"The shuffling test used the last {_TESTED_ROWS:,} fitted rows.")
    if not history.shown:
        warnings = [
            *warnings,
            "An earlier release stored this stock without its prices. Give mphase update its whole history once.",
        ]
    with np.errstate(all="ignore"):
        risk = risk_figure(history)
        sentences = findings(history, pvalue, _PERMUTATIONS)
        return page(
            f"Phases of {name}",
            tag("p", f"{len(index):,} rows, {span}" + (f" ({zone})" if zone else ""), class_="quiet"),
            tag("div", *(tag("p", sentence) for sentence in outlook(history)), class_="finding"),
            *(tag("p", warning, class_="warning") for warning in warnings),
            stock_chart(history),
            tag("p", _hindsight(history), class_="quiet"),
            tag("h2", "The phases"),
            _phases(history),
            *_importances(history),
            *(tag("p", sentence) for sentence in sentences[:1] + sentences[2 : -1 if model.n_phases_ > 1 else None]),
            *correlations_by_phase(history),
            *([tag("h2", "Past forecasts of risk"), risk] if risk else []),
            folded("What was assumed", tag("ul", *(tag("li", note) for note in notes + method))),
            *(
                [folded("What tells the phases apart", *diagnostics(history), *_tables(history))]
                if history.shown
                else []
            ),
            tag("script", asset("figures.js")),
        )
