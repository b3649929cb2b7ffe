"""A record of a fit as the entries of the schema, and back. Files and pickles both hold these."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..frames import Container, to_host
from ..record import Record
from .indexes import build_index, flatten_index
from .schema import FIT, IMPUTER, Entries

_LEVEL_PARTS = ("values", "name", "zone", "period")


def record_entries(record: Record) -> Entries:
    """A record's entries, less the index, which a pickle keeps as it is."""
    entries = FIT.write(record.fit) | IMPUTER.write(record.imputer) | {"scores": list(record.fit.scores.items())}
    return entries | {"columns": record.names, "backend": record.backend, "preparation": record.preparation}


def read_record(entries: Entries, index: Any) -> Record:
    fit = FIT.read(entries | {"scores": dict(entries["scores"])})
    # JSON turns the tuples of a MultiIndex into lists.
    names = entries["columns"] and [tuple(name) if isinstance(name, list) else name for name in entries["columns"]]
    return Record(fit, Container(index), names, entries["backend"], entries["preparation"], IMPUTER.read(entries))


def index_entries(index: Any) -> Entries:
    levels = flatten_index(index) or []
    parts = {f"index.{number}.{part}": level[part] for number, level in enumerate(levels) for part in _LEVEL_PARTS}
    return parts | {"index.levels": len(levels)}


def read_index(entries: Entries) -> Any:
    numbers = range(entries["index.levels"])
    return build_index([{part: entries[f"index.{at}.{part}"] for part in _LEVEL_PARTS} for at in numbers] or None)


def parameter_entries(parameters: dict[str, Any]) -> Entries:
    entries = {f"parameters.{name}": value for name, value in parameters.items()}
    for name in ("centers", "transition"):
        if parameters[name] is not None:
            entries[f"parameters.{name}"] = np.asarray(to_host(parameters[name]), np.float64)
    if isinstance(parameters["random_state"], np.random.Generator | np.random.RandomState):
        entries["parameters.random_state"] = None
    return entries


def read_parameters(entries: Entries) -> dict[str, Any]:
    return {name.split(".")[1]: value for name, value in entries.items() if name.startswith("parameters.")}
