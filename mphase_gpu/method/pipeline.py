"""The stages in order, for a group of series at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.groups import Ragged, alike, apart, stacked, take
from ..backends.protocol import Backend
from ..backends.records import FARTHEST, Emissions, OnDevice
from ..backends.requests import ArgMax, Gather, Relabel, Segment, Start, Switches, Take
from . import tuning
from .autocorrelation import SAMPLED_ROWS, Autocorrelation
from .fit import Fit
from .labelling import smoothed_labels
from .numbering import by_clear_spread, calm_first, differ_clearly, levels_of, means_of
from .paper import clustering
from .paper.balls import Balls, Seeds, draw_seeds, grow_balls
from .paper.folding import folded, shifts_in_mean
from .paper.hfs import automatic_min_run, penalty_value
from .refinement import anchored, guided, selection
from .refinement.algebra import diagonal
from .refinement.design import build_design, wanted_rows
from .refinement.dynamics import Innovations, find_innovations
from .refinement.evidence import Described
from .refinement.model import Model
from .refinement.run import Problem, Runs, model_of, single_phase
from .refinement.trials import Trials
from .rows.embedding import Rows, Scaler, Series, nearest_points, prepare, prepare_new, shuffle_windows
from .rows.sampling import Draws, rounded_down, sample_size, spread_rows
from .settings import Settings, make_generator

_KEPT_SAMPLE = 384


class Guidance(NamedTuple):
    """What a single fit may be told."""

    earlier: Fit | None = None  # for a warm start
    known: np.ndarray | None = None  # (N,) each row's phase, or -1


@dataclass
class _Members:
    place: np.ndarray  # among the caller's series
    scaler: Scaler
    series: Series
    seen: OnDevice = None  # the points as the paper's balls see them
    seeds: Seeds | None = None
    innovations: Innovations | None = None
    innovation_seeds: Seeds | None = None


@dataclass
class _Phases:
    members: np.ndarray
    labels: OnDevice
    probabilities: OnDevice | None
    model: Model | None
    levels: np.ndarray  # (k,)
    converged: np.ndarray
    scores: np.ndarray  # (counts,) of each count, or minus infinity
    shortest_stay: np.ndarray
    ball_weights: np.ndarray | None = None


def fit_group(
    backend: Backend, rows: Sequence[Rows], settings: Settings, guidance: Guidance | None = None
) -> list[Fit]:
    """A fit for each series, all of which have the same number of columns. One with ``guidance`` is a single fit."""
    draws, fits = Draws(make_generator(settings.random_state)), dict[int, Fit]()
    everyone = _Members(np.arange(len(rows)), *prepare(backend, rows, int(settings.lags), settings.standardize))
    # Members are stacked only with those whose samples and balls are as many, so that nothing is padded.
    most_sampled = max(SAMPLED_ROWS, wanted_rows(rows[0].values.shape[1]), tuning.ROWS_A_CENTER * settings.n_balls)
    for of_a_size in alike(np.minimum(rounded_down(everyone.series.n_points), most_sampled)):
        members = _with_seeds(backend, take(everyone, of_a_size), settings, draws)
        counts = [seeds.n_balls for seeds in (members.seeds, members.innovation_seeds) if seeds]
        for of_a_count in alike(counts[0] << 32 | counts[-1]):
            fits.update(_Fitting(backend, rows, take(members, of_a_count), settings, draws, guidance).fits())
    return [fits[place] for place in range(len(rows))]


def _with_seeds(backend: Backend, members: _Members, settings: Settings, draws: Draws) -> _Members:
    series, given = members.series, settings.given_centers(members.series.points.height)
    shared, seen = find_innovations(backend, series.points, series.n_columns) if series.lags else None, series.points
    if shared and not settings.refine:
        xp, window, own = backend.xp, settings.shuffle_window, []
        for member, bounds in enumerate(series.bounds):
            points = shuffle_windows(xp, series.points[member], bounds, window, draws.generator("shuffle"))
            own.append(
                points
                if given is not None or shifts_in_mean(backend, shared.innovations[member])
                else folded(xp, points)
            )
        seen, shared = Ragged.of(own), None
    if given is None:
        seeds = draw_seeds(backend, seen, settings.n_balls, draws)
    else:
        centers = [scaler.scale(given) for scaler in apart(members.scaler, len(seen))]
        seeds = Seeds.given(np.clip(centers, -FARTHEST, FARTHEST).astype(np.float32))
    n_balls = settings.n_balls if given is None else len(given)
    more = draw_seeds(backend, shared.innovations, n_balls, draws) if shared else None
    return replace(members, seen=seen, seeds=seeds, innovations=shared, innovation_seeds=more)


class _Fitting:
    """Members of one shape."""

    def __init__(
        self,
        backend: Backend,
        rows: Sequence[Rows],
        members: _Members,
        settings: Settings,
        draws: Draws,
        guidance: Guidance | None,
    ) -> None:
        self._backend, self._rows, self._members, self._settings, self._draws = backend, rows, members, settings, draws
        self._series, self._all, self._guidance = members.series, np.arange(len(members.place)), guidance or Guidance()
        self._is_single = guidance is not None
        self._balls, bits = self._grow(members.seen, members.seeds)
        self._min_run, n_points = self._floor(bits), self._series.n_points
        found = backend.run(
            Segment(bits, self._series.bounds, penalty_value(settings.penalty, n_points), self._min_run)
        )
        self._emissions = Emissions(found, bits, n_points, backend.run(Switches(found)))
        self._autocorrelation = Autocorrelation.of(backend, self._series)
        self._is_anchored = np.zeros(len(self._all), bool)

    def fits(self) -> Iterator[tuple[int, Fit]]:
        backend, settings = self._backend, self._settings
        for phases in self._refined() if settings.refine else self._clustered():
            own, k = phases.members, phases.levels.shape[1]
            series, emissions = take(self._series, own), take(self._emissions, own)
            labels, weights = series.of_points(backend, phases.labels), phases.ball_weights
            if weights is None:
                weights = clustering.weights_for(backend, emissions, labels, k, settings.weighting)
            sampled = spread_rows(series.n_points, sample_size(series.n_points, _KEPT_SAMPLE))
            group = Fit(
                scaler=take(self._members.scaler, own),
                lags=series.lags,
                balls=take(self._balls, own),
                ball_weights=weights,
                min_run=self._min_run[own],
                stretches=emissions.found,
                usable=series.usable,
                bounds=series.input_bounds,
                labels=phases.labels,
                probabilities=phases.probabilities,
                model=phases.model,
                n_phases=k,
                converged=phases.converged,
                scores=[
                    {count: score for count, score in enumerate(row) if score > -np.inf}
                    for row in phases.scores.tolist()
                ],
                recent=self._recent(own),
                sample=backend.run(Gather(series.points, sampled)) if series.n_columns > 1 else None,
                repeats=not series.lags
                and take(self._autocorrelation, own).is_within(backend, labels, k, self._is_anchored[own]),
                shortest_stay=phases.shortest_stay,
                levels=phases.levels,
            )
            for place, fit in zip(self._members.place[own].tolist(), apart(group, len(own)), strict=True):
                is_whole = fit.usable is not None and len(fit.usable) == len(fit.labels)
                yield place, replace(fit, usable=None) if is_whole else fit

    def _recent(self, own: np.ndarray) -> Any:
        if not (lags := self._series.lags):
            return np.empty((len(own), 0, self._series.n_columns))
        given = (self._rows[place] for place in self._members.place[own].tolist())
        last = (values[max(len(values) - lags, int(bounds[-2])) :] for values, bounds, _ in given)
        return [np.array(rows if isinstance(rows, np.ndarray) else rows.get(), np.float64) for rows in last]

    def _grow(self, points: Ragged, seeds: Seeds | None) -> tuple[Balls, Ragged]:
        assert seeds
        return grow_balls(self._backend, points, seeds, self._settings.ball_fraction, self._is_single)

    def _floor(self, bits: Ragged) -> np.ndarray:
        settings = self._settings
        if not isinstance(settings.min_run, str):
            return np.full(len(bits), int(settings.min_run))
        # Shuffling leaves each window looking like a short phase, so the floor must reach past one.
        floor = min(2 * int(settings.shuffle_window) // 3, 20) if settings.lags and not settings.refine else 1
        return np.maximum(automatic_min_run(self._backend, bits, self._series.n_points), floor)

    def _cluster(self, own: np.ndarray, n_phases: int, effort: clustering.Effort) -> clustering.Clusters:
        rule, rate = self._settings.weighting, self._settings.learning_rate
        return clustering.cluster(self._backend, take(self._emissions, own), n_phases, rule, rate, effort, self._draws)

    def _levels(self, own: np.ndarray, labels: Ragged, n_phases: int) -> tuple[np.ndarray, np.ndarray]:
        series, scaler = take(self._series, own), take(self._members.scaler, own)
        if self._settings.order_by is None:
            return levels_of(self._backend, series, scaler, labels, n_phases)
        names = (self._rows[place].names for place in self._members.place[own].tolist())
        columns = np.array([self._settings.ordering_column(each, series.n_columns) for each in names])
        return means_of(self._backend, series, scaler, labels, n_phases, columns)

    def _clustered(self) -> Iterator[_Phases]:
        """The paper's method."""
        backend, series, asked = self._backend, self._series, int(self._settings.n_phases)
        clusters = self._cluster(self._all, asked, clustering.THOROUGH)
        levels, sizes = self._levels(self._all, clusters.labels, asked)
        order, counts = calm_first(levels, sizes), np.count_nonzero(sizes, axis=1)
        labels = backend.run(Relabel(clusters.labels, order.argsort(axis=1)))
        if series.usable is not None:
            nearest = [
                nearest_points(backend.xp, series.usable[at], bounds) for at, bounds in enumerate(series.input_bounds)
            ]
            labels = backend.run(Take(labels, Ragged.of(nearest)))
        if series.missing is not None or self._settings.min_duration > 1:
            certain = backend.run(Start(labels, asked, 1)).probabilities
            labels = smoothed_labels(backend, certain, series, self._settings.min_duration)
        settled, none = clusters.unrest < 10 * clustering.THOROUGH.tolerance, np.full(len(counts), np.inf)
        found = _Phases(
            self._all,
            labels,
            None,
            None,
            np.take_along_axis(levels, order, 1),
            settled,
            -none[:, None],
            none,
            clusters.weights,
        )
        for same in alike(counts):
            yield replace(part := take(found, same), levels=part.levels[:, : counts[same][0]])

    def _refined(self) -> Iterator[_Phases]:
        members, settings = self._members, self._settings
        points, balls, bits = self._series.points, self._balls, self._emissions.bits
        if members.innovations:
            balls, bits = self._grow(points := members.innovations.innovations, members.innovation_seeds)
        design, transition = build_design(self._backend, points), settings.given_transition()
        stay = (
            settings.shortest_stay
            if transition is None
            else min(settings.shortest_stay, 1 / max(1 - transition.diagonal().min(), 1e-9))
        )
        problem = Problem(
            self._backend, design, members.innovations, balls, bits, self._series.bounds, stay, transition
        )
        found, scores, numbering = self._search(problem)
        left = (
            np.setdiff1d(self._all, np.concatenate([self._all[:0], *(runs.series for runs in found)]))
            if sum(map(len, found)) < len(self._all)
            else self._all[:0]
        )
        if len(left):
            alone = _Phases(
                left,
                None,
                None,
                single_phase(problem, left),
                scores[left, :1],
                left >= 0,
                scores[left],
                np.full(len(left), np.inf),
            )
            yield from self._labelled(problem, alone, "given")
        while found:
            if not (runs := found.pop()):
                continue
            if settings.n_phases != "auto":
                scores[runs.series, runs.n_phases] = selection.score(runs)
            if runs.n_phases > 2 and numbering == "calm first":
                runs = selection.discount_drift(problem, runs)
            own, totals = runs.series, runs.pairs.sum(axis=2)
            stays = (totals / np.maximum(totals - diagonal(runs.pairs), 1e-9) + 1e9 * (totals < 1)).min(axis=1)
            levels, sizes = self._levels(own, self._backend.run(ArgMax(runs.probabilities)), runs.n_phases)
            phases = _Phases(own, None, None, model_of(problem, runs), levels, runs.converged, scores[own], stays)
            del runs  # its rows are large
            yield from self._renumbered(problem, phases, sizes, numbering, levels.shape[1])

    def _search(self, problem: Problem) -> tuple[list[Runs], np.ndarray, str]:
        """The runs, each count's score, and how the phases are to be numbered."""
        (earlier, known), asked, backend = self._guidance, self._settings.n_phases, self._backend
        scores = np.full((len(self._all), max(tuning.MOST_PHASES, 0 if isinstance(asked, str) else asked) + 1), -np.inf)
        scores[:, 1] = 0
        by_means = self._settings.order_by is not None

        def paper_start(own: np.ndarray, n_phases: int) -> Ragged:
            return self._cluster(own, n_phases, clustering.ROUGH).labels

        trials = Trials(
            replace(problem, transition=None), paper_start, ~self._autocorrelation.is_everywhere, self._draws
        )
        if known is not None and asked != 1:
            of_points = known if self._series.usable is None else known[backend.fetch(self._series.usable)[0]]
            if (of_points >= 0).any():
                return [guided.follow_known(replace(trials, problem=problem), of_points, int(asked))], scores, "given"
        if earlier:
            series = prepare_new(backend, self._rows, stacked([earlier.scaler]), earlier.lags)
            if runs := guided.resume(problem, stacked([earlier.model]), series):
                scores[0, runs.n_phases] = selection.score(runs)[0]
                return (
                    [runs],
                    scores,
                    "given" if problem.transition is not None else "calm first" if by_means else "as before",
                )
        if isinstance(asked, str):
            free, scores = selection.choose_count(trials, self._all)
            return self._recurring(problem, free), scores, "calm first"
        if problem.transition is None or asked == 1:
            found = self._of_levels(problem, asked)
            others = self._all[~self._is_anchored]
            free = selection.with_count(trials, others, asked) if len(others) else []
            return found + self._recurring(problem, free), scores, "calm first"
        runs = trials.fit(self._all, asked)
        levels, sizes = self._levels(self._all, backend.run(ArgMax(runs.probabilities)), asked)
        return (
            [guided.follow_transition(problem, runs, calm_first(levels, sizes), differ_clearly(levels) | by_means)],
            scores,
            "given",
        )

    def _of_levels(self, problem: Problem, n_phases: int) -> list[Runs]:
        """The members whose rows are levels, each held to its k-means."""
        if self._series.lags or n_phases < 2:
            return []
        self._is_anchored = self._autocorrelation.are_levels(self._backend, self._series)
        return [
            anchored.anchored(problem, member, anchored.level_labels(problem, member, n_phases, self._draws), n_phases)
            for member in np.flatnonzero(self._is_anchored).tolist()
        ]

    def _recurring(self, problem: Problem, found: list[Runs]) -> list[Runs]:
        """Among many columns, each one's own eras can outweigh the phases that all share. So where the phases of
        their common factor recur more than the answer's do, the answer is held to those.
        """
        if self._series.lags or self._series.n_columns < anchored.MANY_COLUMNS:
            return found
        backend, kept, better = self._backend, [], []
        plain = Settings(self._settings.n_phases, shortest_stay=self._settings.shortest_stay)
        for runs in found:
            stays = np.ones(len(runs), bool)
            for at, member in enumerate(runs.series.tolist()):
                if (factor := anchored.common_factor(problem, member)) is None:
                    continue
                (own,) = fit_group(backend, [Rows(factor[:, None], self._series.bounds[member])], plain)
                if anchored.recur_more(
                    backend.to_host(own.labels), backend.to_host(runs.probabilities[at]).argmax(axis=0)
                ):
                    better.append(anchored.anchored(problem, member, own.labels, own.n_phases))
                    stays[at] = False
            kept.append(take(runs, stays))
        return kept + better

    def _order(self, phases: _Phases, sizes: np.ndarray, numbering: str) -> tuple[np.ndarray, np.ndarray]:
        """(members, k) the phases in the order of their numbers; and how many of them are kept."""
        same = np.tile(np.arange(sizes.shape[1]), (len(sizes), 1))
        if numbering == "calm first":
            return calm_first(phases.levels, sizes), np.count_nonzero(sizes, axis=1)
        return by_clear_spread(phases.levels[0], sizes[0], same[0])[None] if numbering == "as before" else same, same[
            :, -1
        ] + 1

    def _renumbered(
        self, problem: Problem, phases: _Phases, sizes: np.ndarray, numbering: str, tries: int
    ) -> Iterator[_Phases]:
        order, counts = self._order(phases, sizes, numbering)
        for same in alike(counts):
            part = take(phases, same)
            assert part.model
            model = part.model.reordered(order[same, : counts[same][0]])
            yield from self._labelled(problem, replace(part, model=model), numbering, tries)

    def _labelled(self, problem: Problem, phases: _Phases, numbering: str, tries: int = 0) -> Iterator[_Phases]:
        """The rows are labelled by the very path that ``predict`` takes, which may reorder two close phases."""
        backend, own, model, known = self._backend, phases.members, phases.model, self._guidance.known
        assert model
        series, k = take(self._series, own), model.n_phases
        rows = take(Described(problem.design.all_points, problem.design.features, problem.bits), own)
        weighed = model.weigh(backend, series, rows)
        if known is not None:
            ruled_out = backend.place([(known >= 0) & (known != np.arange(k)[:, None])], np.float32)[0]
            weighed = weighed._replace(logits=Ragged.of([weighed.logits[0] + guided.PINNED * ruled_out]))
        probabilities = backend.run(weighed).probabilities
        if known is not None:  # the floor on a row's evidence would let its neighbours outvote it
            kept = (probabilities[0] + 1e-20) * (1 - ruled_out)
            probabilities = Ragged.of([kept / kept.sum(axis=0)])
        labels = smoothed_labels(backend, probabilities, series, self._settings.min_duration)
        levels, sizes = self._levels(own, series.of_points(backend, labels), k)
        phases = replace(phases, labels=labels, probabilities=probabilities, levels=levels)
        order, counts = self._order(phases, sizes, numbering)
        is_done = ((order == np.arange(k)).all(axis=1) & (counts == k)) | (tries == 0)
        if is_done.any():
            yield take(phases, is_done)
        if not is_done.all():
            yield from self._renumbered(problem, take(phases, ~is_done), sizes[~is_done], numbering, tries - 1)
