"""Pickled streams of the first release, which held their filter's inner arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from .models import Entries, model_entries


def upgraded_stream_state(state: dict[str, Any]) -> dict[str, Any]:
    if "_filter" not in state:
        return state
    old, names = state["_filter"], state["_names"]
    if hasattr(old, "_recent"):
        entries = model_entries(old._scaler, old._model) | {"lags": old._lags, "recent": old._recent}
        backend = "numpy"
    else:
        entries = _fused_entries(old)
        backend = "numba"
    entries |= {"ahead": old._ahead, "columns": None if names is None else list(names), "backend": backend}
    return {"version": 2, "entries": entries}


def _fused_entries(old: Any) -> Entries:
    lags, (mean, weight, center), axes, products, balls, ratios, weights, maps, log_volume, *rest = old._model
    transition, (*_, temper, freedom) = rest
    n_phases = len(weights)
    scaled = old._state[0].reshape(lags + 1, -1)[lags + 1 - min(lags, old._complete[0]) :]
    entries = {
        "lags": lags,
        "recent": mean + scaled / np.where(weight > 0, weight, 1),
        "scaling.mean": mean,
        "scaling.weight": weight,
        "basis.center": center.astype(np.float32),
        "basis.axes": axes,
        "basis.products": products,
        "evidence.centers": np.ascontiguousarray(balls[:-1].T),
        "evidence.radii": balls[-1],
        "evidence.weights": weights[:, :-n_phases],
        "evidence.ball_ratios": ratios,
        "evidence.ball_weight": float(weights[-1, -1]),
        "evidence.temper": float(temper),
        "chain.transition": transition,
        "chain.initial": old._initial,
    }
    dynamics = {
        "dynamics.given_past": maps[:n_phases],
        "dynamics.alone": maps[n_phases:-1],
        "dynamics.to_innovation": maps[-1],
        "dynamics.log_volume": log_volume,
        "dynamics.freedom": float(freedom),
    }
    return entries | dynamics if lags else entries
