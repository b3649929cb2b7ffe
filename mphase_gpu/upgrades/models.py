"""Saved models and pickled decoders of earlier format versions, as the entries of the current schema.

Version 1 is a tree of the classes of its day. A file spells that tree out in JSON, and a pickle holds the objects.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

Entries = dict[str, Any]
ADDED_PARAMETERS: Entries = {
    "min_duration": 1,
    "warm_start": False,
    "shortest_stay": 10,
    "missing": "skip",
    "transition": None,
    "switch_odds": 1,
    "order_by": None,
}
_ReadArray = Callable[[str, str, list[int]], np.ndarray]


def with_added_entries(entries: Entries) -> Entries:
    """Version 2 or 3 as version 4. Each only adds entries. None is what the earlier fit did not keep."""
    return {"rows.recent": None, "rows.sample": None} | entries


def first_version_entries(header: dict[str, Any], array: _ReadArray) -> Entries:
    content = _decode(header["content"], array)
    entries = _fit_entries(content["fit"]) | {name: content[name] for name in ("columns", "backend", "preparation")}
    entries |= {f"parameters.{name}": value for name, value in content["parameters"].items()}
    levels = content["index"] or {}
    for number, level in levels.items():
        level["zone"] = level["zone"] and _zone_text(level["zone"])
        entries |= {f"index.{number}.{part}": value for part, value in level.items()}
    return entries | {"index.levels": len(levels)}


def upgraded_decoder_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickle's state, with the parameters that did not exist yet set to what they then amounted to."""
    state = ADDED_PARAMETERS | state
    if "_fit" in state:
        names = state.get("feature_names_in_")
        entries = _fit_entries(state.pop("_fit")) | {"backend": state["backend_"]}
        entries |= {"columns": None if names is None else list(names), "preparation": state.pop("_preparation")}
        state["_asked"] = state["n_phases"]
        state["_saved"] = {"version": 2, "entries": entries, "index": state.pop("_container").index}
    return state


def _decode(value: Any, array: _ReadArray) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return SimpleNamespace(**{name: _decode(part, array) for name, part in value["fields"].items()})
    if "items" in value:
        return {name: _decode(item, array) for name, item in value["items"]}
    return array(value["array"], value["dtype"], value["shape"])


def _zone_text(text: str) -> str:
    """Version 1 wrote a zone's ``str``, which for some fixed offsets is a call that gives seconds or minutes."""
    match = re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?\d+)\)", text)
    if not match:
        return text
    return str(datetime.timezone(datetime.timedelta(seconds=int(match[2]) * (60 if "pytz" in match[1] else 1))))


def _under(prefix: str, record: Any) -> Entries:
    return {f"{prefix}.{name}": value for name, value in vars(record).items()} if record else {}


def _fit_entries(fit: Any) -> Entries:
    entries = model_entries(fit.scaler, fit.model) | _under("balls", fit.balls) | _under("hfs", fit.stretches)
    entries |= {f"rows.{name}": getattr(fit, name) for name in ("usable", "bounds", "labels", "probabilities")}
    entries |= {name: getattr(fit, name) for name in ("lags", "n_phases", "converged")}
    return entries | {"balls.weights": fit.ball_weights, "hfs.min_run": fit.min_run, "scores": list(fit.scores.items())}


def model_entries(scaler: Any, model: Any) -> Entries:
    entries = _under("scaling", scaler)
    if model:
        evidence = model.evidence
        entries |= _under("chain", model.chain) | _under("basis", evidence.basis) | _under("evidence", evidence.balls)
        entries |= _under("dynamics", evidence.dynamics)
        for name in ("weights", "ball_ratios", "ball_weight", "temper"):
            entries[f"evidence.{name}"] = getattr(evidence, name)
    return entries
