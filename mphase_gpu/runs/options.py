"""The options of a run, which the command and Python share by name."""

from __future__ import annotations

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..decoding.state import State, settings_for
from ..estimator.decoder import PhaseDecoder, settings_of
from ..market.recipe import Recipe
from ..reading.options import ReadOptions
from ..support.checks import require
from .inputs import paths_among, with_partitions
from .session import FORMATS, Plan, settings_in
from .updating import Night

_PARAMETERS = {"phases": "n_phases", "balls": "n_balls", "seed": "random_state"}  # where the command's names differ


def _taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Removes the named options, and returns those that were given."""
    return {name: options.pop(name) for name in names if name in options}


def _reading(options: dict[str, Any]) -> ReadOptions:
    given = _taken(options, *(each.name for each in fields(ReadOptions)))
    if isinstance(given.get("names"), list | tuple):
        given["names"] = ",".join(given["names"])
    return ReadOptions(**given)


def _cluster(options: dict[str, Any]) -> Any:
    return next(filter(None, _taken(options, "client", "scheduler").values()), None)


def decode_options(
    prices: Any, model: Any, out: str | os.PathLike[str] | None, options: dict[str, Any]
) -> tuple[Plan, State]:
    """The plan, and a state with the settings and no stock."""
    model = PhaseDecoder() if model is None else model
    if not isinstance(model, PhaseDecoder):
        raise TypeError("model must be a PhaseDecoder.")
    columns, form = options.pop("columns", None), options.pop("format", None)
    columns = [name.strip() for name in columns.split(",")] if isinstance(columns, str) else columns
    preparing = _taken(options, "joint", "hours", "resample", "deseasonalize", "concat")
    recipe = Recipe(_reading(options), list(dict.fromkeys(map(str, columns))) if columns else None, **preparing)
    plan = Plan(
        None if out is None else Path(out),
        cluster=_cluster(options),
        **_taken(options, "symbol", "pages", "overwrite", "workers"),
    )
    if recipe.joint and plan.symbol:
        raise ValueError("--joint takes every symbol, and --symbol one. Choose one.")
    require(form is None or form in FORMATS, "format", "'csv', 'parquet' or 'store'", form)
    parameters = {_PARAMETERS.get(name, name): value for name, value in options.items()}
    if unknown := parameters.keys() - model.get_params().keys():
        raise TypeError(f"decode_market has no option {sorted(unknown)[0]!r}.")
    settings_of(model := PhaseDecoder(**model.get_params() | parameters))
    # Where nothing is said, a folder keeps what it was made with.
    kept = (plan.out and not plan.overwrite and settings_in(plan.out)) or {}
    if recipe.deseasonalize is None:
        recipe = replace(recipe, deseasonalize=kept.get("deseasonalize"))
    settings = settings_for(with_partitions(recipe, paths_among(prices)), model, form or kept.get("format", "csv"))
    return replace(plan, backend=model.backend), State(settings)


def update_options(plan: Plan, options: dict[str, Any]) -> tuple[Plan, Night]:
    night = Night(_reading(options), **_taken(options, "refit", "accept_jumps"))
    running: dict[str, Any] = {"symbol": None, "cluster": _cluster(options)}
    running |= _taken(options, "symbol", "workers", "pages", "backend")
    if options:
        raise TypeError(
            f"update has no option {sorted(options)[0]!r}. A market keeps the settings that it was made with."
        )
    return replace(plan, **running), night
