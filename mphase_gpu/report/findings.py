"""A decoded series in plain words, with warnings where it is likely to mislead."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from ..backends.groups import take
from ..decoding.history import History
from ..decoding.summing import SURE
from ..market.statistics import ByPhase, Moments
from ..panel.clock import NUMBERED, TICKS_A_MINUTE
from ..support.words import phase_word


def phase_name(phase: int, n_phases: int, order_by: object) -> str:
    is_an_end = n_phases > 1 and phase in (0, n_phases - 1)
    return f"phase {phase} ({phase_word(phase, n_phases, order_by)})" if is_an_end else f"phase {phase}"


def duration(rows: float, history: History) -> str:
    if history.shard.zone == NUMBERED:
        return f"{rows:,.0f} rows"
    minutes = history.recipe.bar_ticks / TICKS_A_MINUTE
    if not history.shard.is_intraday:
        return f"{rows:,.0f} {'trading days' if minutes == 1440 else 'rows'}"
    return f"{rows * minutes:,.0f} minutes" if rows * minutes < 120 else f"{rows * minutes / 60:,.1f} hours of data"


def _differences(by_phase: ByPhase, names: list[str], top: int) -> str:
    """The largest contrasts between the extreme phases, each scored by about its divergence."""
    calm = by_phase.moments(0)
    volatile = by_phase.moments(top)
    overall = Moments.of(by_phase.overall)
    places = {name: at for at, name in enumerate(by_phase.names)}
    differences: list[tuple[float, str]] = []
    for name in names:
        at = places[name]
        low = calm.mean[at]
        high = volatile.mean[at]
        low_spread = 1e-12
        high_spread = 1e-12
        if calm.std[at] > 0 or volatile.std[at] > 0:
            spreads = np.nan_to_num([calm.std[at], volatile.std[at]])
            low_spread, high_spread = np.maximum(spreads, 1e-3 * overall.std[at])
        shift = (high - low) ** 2 / (low_spread**2 + high_spread**2)
        ratio = high_spread / low_spread
        stretch = 2 * np.log(high_spread / low_spread) ** 2
        if low > 0 and high > 1.2 * low and min(calm.lowest[at], volatile.lowest[at]) >= 0:
            differences.append((shift + stretch, f"{name} averages {high / low:.2f} times as much"))
        elif shift > stretch:
            differences.append((shift + stretch, f"{name} averages {high:.3g} against {low:.3g}"))
        else:
            differences.append((shift + stretch, f"{name} has {ratio:.2f} times the standard deviation"))
    first, second = calm.correlation.clip(-0.99, 0.99), volatile.correlation.clip(-0.99, 0.99)
    scores = np.nan_to_num(np.arctanh(second) - np.arctanh(first)) ** 2
    correlated = [places[name] for name in names if places[name] < len(first)]
    if pairs := [(scores[a, b], a, b) for a, b in combinations(correlated, 2)]:
        score, a, b = max(pairs)
        both = f"{by_phase.names[a]} and {by_phase.names[b]}"
        differences.append((score, f"the correlation of {both} is {second[a, b]:.2f} against {first[a, b]:.2f}"))
    differences.sort(reverse=True)
    clauses = [clause for score, clause in differences[:4] if score > min(0.03, differences[0][0] / 2)]
    return f"Compared with phase 0, in phase {top}: {'; '.join(clauses)}." if clauses else ""


def headline(count: int, asked: int | str, switches: int) -> str:
    if count == 1:
        return "One phase: the series does not switch between distinct regimes."
    chosen = "chosen from the data" if asked == "auto" else f"{asked} were asked for"
    return f"{count} phases ({chosen}), with {switches:,} {'switch' if switches == 1 else 'switches'} between them."


def findings(history: History, pvalue: float | None, permutations: int) -> list[str]:
    """How many phases, how sure, what tells them apart, and which one holds now."""
    model = history.template
    runs = history.runs
    count = history.n_phases
    test = ""
    if pvalue is not None:
        beaten = round((1 - pvalue) * (permutations + 1))
        verdict = "so it is unlikely to be chance" if pvalue <= 0.05 else "so it may be chance"
        test = f"The series has more structure than {beaten} of {permutations} shuffled copies "
        test += f"(p = {pvalue:.2f}), {verdict}."
    if count == 1:
        return list(filter(None, [headline(1, model.n_phases, 0), test]))

    lengths = {phase: runs.rows[runs.phase == phase] for phase in np.unique(runs.phase)}
    shares = [
        f"{phase_name(phase, count, model.order_by)} holds {rows.sum() / runs.rows.sum():.0%} of the time, "
        f"for {duration(rows.mean(), history)} at a stretch"
        for phase, rows in lengths.items()
    ]
    last_run = history.present_runs
    began, ended = map(history.moment, history.clock_at([last_run.start[0], last_run.stop[-1] - 1]).ticks)
    now = f"At the last row ({ended}) the series is in "
    now += phase_name(last_run.phase[0], count, model.order_by)
    now += f", which began at {began}"
    if model.refine:
        last = history.last_probabilities.max()
        sure = history.n_sure / runs.rows.sum()
        now += f", with probability {min(last, 0.99):.2f}" + (" or more" if last > 0.995 else "")
        test += f" {sure:.0%} of the rows get their phase with a probability of {SURE} or more."
    sentences = [
        headline(count, model.n_phases, history.n_switches),
        "; ".join(shares).capitalize() + ".",
        test.strip(),
        "" if history.by_phase is None else _differences(history.by_phase, history.decoded_names, count - 1),
        now + ".",
    ]
    return [sentence for sentence in sentences if sentence]


def risk_words(volatility: float, value_at_risk: float) -> str:
    return (
        f"The next row's volatility is forecast at an annual rate of {volatility:.1%}. Its 1% value at risk is "
        f"{value_at_risk:.2%}."
    )


def outlook(history: History) -> list[str]:
    """The present phase, since when, and what is likely to follow."""
    now: Any = take(history.shard.standing, history.place)
    risk = [] if np.isnan(now.volatility) else [risk_words(now.volatility, now.value_at_risk)]
    if (count := history.n_phases) == 1:
        return ["One phase throughout.", *risk]
    since, known, last = map(history.moment, (now.since_tick, now.known_tick, now.last_tick))
    lead = f"Now in {phase_name(now.phase, count, history.template.order_by)}, since {since}."
    state = f"That is {duration(history.present_runs.rows.sum(), history)}, up to the last row at {last}."
    if not history.template.refine:
        return [lead, f"{state} The first date is hindsight.", *risk]
    seen = f"The start, {since}, is hindsight: from the rows up to each time, the model showed it on {known}."
    seen = f"The start, {since}, was known at the time." if now.since_row >= history.n_fitted else seen
    steps = (5, 30, 120) if history.shard.is_intraday else (5, 20, 60)
    volatile = history.forecast(steps[-1])[:, -1]
    later = (f"{percent(volatile[step - 1])} after {duration(step, history)}" for step in steps)
    chances = ", ".join([f"{percent(volatile[0])} at the next row", *later])
    return [
        lead,
        f"{state} The model is {percent(now.probability)} sure of it.",
        seen,
        f"Forecast: the chance of {phase_name(count - 1, count, history.template.order_by)} is {chances}.",
        *risk,
    ]


def percent(chance: float) -> str:
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
