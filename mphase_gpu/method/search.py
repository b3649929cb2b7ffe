"""Which starts refinement takes, by what the fit was asked and told."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..backends.groups import Ragged, stacked, take
from ..backends.protocol import Backend
from ..backends.requests import ArgMax
from .fit import Fit
from .members import Group
from .numbering import calm_first, differ_clearly
from .paper import clustering
from .refinement import anchored, guided, selection
from .refinement.design import build_design
from .refinement.run import Problem, Runs
from .refinement.trials import Trials
from .rows.embedding import Rows, prepare_new
from .settings import Settings

FitAlone = Callable[[Backend, list[Rows], Settings], list[Fit]]


class Order(Enum):
    """How the phases that were found are numbered."""

    BY_LEVEL = auto()
    AS_BEFORE = auto()  # as an earlier fit's, unless their levels clearly say otherwise
    AS_GIVEN = auto()


class Searched(NamedTuple):
    runs: list[Runs]  # one for each count of phases; a member that is in none has a single phase
    order: Order = Order.BY_LEVEL
    scores: np.ndarray | None = None  # (members, counts), where several counts were tried


def problem_of(group: Group) -> Problem:
    """Innovations and projected points get balls of their own."""
    members = group.members
    stay = group.settings.shortest_stay
    transition = group.settings.given_transition()
    points, balls, bits = group.series.points, group.balls, group.emissions.bits
    if members.mapped is not None:
        points = members.mapped
        balls, bits = group.grow(points, members.mapped_seeds)
    if transition is not None:
        stay = min(stay, 1 / max(1 - transition.diagonal().min(), 1e-9))
    design = build_design(group.backend, points)
    return Problem(
        group.backend,
        design,
        members.innovations,
        balls,
        bits,
        group.series.bounds,
        stay,
        transition,
        members.projection,
    )


def _from_known_rows(group: Group, problem: Problem, trials: Trials) -> Searched | None:
    known, usable = group.guidance.known, group.series.usable
    if known is None or group.settings.n_phases == 1:
        return None
    of_points = known if usable is None else known[group.backend.fetch(usable)[0]]
    if not (of_points >= 0).any():
        return None
    runs = guided.follow_known(replace(trials, problem=problem), of_points, int(group.settings.n_phases))
    return Searched([runs], Order.AS_GIVEN)


def _from_earlier_fit(group: Group, problem: Problem) -> Searched | None:
    if not (earlier := group.guidance.earlier):
        return None
    series = prepare_new(group.backend, group.rows, stacked([earlier.scaler]), earlier.lags)
    if not (runs := guided.resume(problem, stacked([earlier.model]), series)):
        return None
    if problem.transition is not None:
        return Searched([runs], Order.AS_GIVEN)
    return Searched([runs], Order.AS_BEFORE if group.settings.order_by is None else Order.BY_LEVEL)


def _under_given_transition(group: Group, problem: Problem, trials: Trials, count: int) -> Searched:
    runs = trials.fit(group.everyone, count)
    levels, sizes = group.levels(group.everyone, group.backend.run(ArgMax(runs.probabilities)), count)
    is_clear = differ_clearly(levels) | (group.settings.order_by is not None)
    return Searched([guided.follow_transition(problem, runs, calm_first(levels, sizes), is_clear)], Order.AS_GIVEN)


def _recurring(
    group: Group, problem: Problem, series: np.ndarray, settled: list[Runs], fit_alone: FitAlone
) -> list[Runs]:
    """Among many columns, each one's own eras or noise can outweigh the phases that all share.

    So where the phases of their common factor recur more than the answer's do, the answer is held to those.
    """
    if group.series.lags or group.series.n_columns < anchored.MANY_COLUMNS:
        return settled
    backend = group.backend
    better = dict[int, Runs]()
    plain = Settings(group.settings.n_phases, shortest_stay=group.settings.shortest_stay)
    chances = {member: runs.probabilities[at] for runs in settled for at, member in enumerate(runs.series.tolist())}
    for member in series.tolist():
        if (factor := anchored.common_factor(problem, group.series.points, member)) is None:
            continue
        (shared,) = fit_alone(backend, [Rows(factor[:, None], group.series.bounds[member])], plain)
        answer = backend.to_host(chances[member]).argmax(axis=0) if member in chances else np.zeros(len(factor))
        if anchored.recur_more(backend.to_host(shared.labels), answer):
            better[member] = anchored.anchored(problem, member, shared.labels, shared.n_phases)
    return [take(runs, ~np.isin(runs.series, list(better))) for runs in settled] + list(better.values())


def search(group: Group, problem: Problem, fit_alone: FitAlone) -> Searched:
    """``fit_alone`` is the whole pipeline, for the one column that many share."""

    def paper_start(series: np.ndarray, n_phases: int) -> Ragged:
        return group.cluster(series, n_phases, clustering.ROUGH).labels

    count = group.settings.n_phases
    trials = Trials(replace(problem, transition=None), paper_start, ~group.autocorrelation.is_everywhere, group.draws)
    if guided_runs := _from_known_rows(group, problem, trials) or _from_earlier_fit(group, problem):
        return guided_runs
    if isinstance(count, str):
        runs, scores = selection.choose_count(trials, group.everyone)
        return Searched(_recurring(group, problem, group.everyone, runs, fit_alone), scores=scores)
    if count == 1:
        return Searched([])
    if problem.transition is not None:
        return _under_given_transition(group, problem, trials, count)
    of_levels = [
        anchored.anchored(problem, member, anchored.level_labels(problem, member, count, group.draws), count)
        for member in np.flatnonzero(group.are_levels).tolist()
    ]
    others = group.everyone[~group.are_levels]
    runs = selection.with_count(trials, others, count) if len(others) else []
    return Searched(of_levels + _recurring(group, problem, others, runs, fit_alone))
