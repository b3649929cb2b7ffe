"""The saved model: one ``.npz`` of plain arrays, and a JSON header that says where each belongs.

The field names of the records below are the format. Renaming one needs a new version and a migration.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from . import __version__
from ._files import atomic_write
from ._inputs import Container, to_host
from ._results import on_host
from .backends.records import Chain, Segmentation
from .decoder import PhaseDecoder
from .method.balls import Balls
from .method.basis import Basis
from .method.dynamics import Dynamics
from .method.embedding import Scaler
from .method.evidence import Evidence
from .method.model import Model
from .method.pipeline import Fit

FORMAT = "mphase_gpu model"
VERSION = 1
_RECORDS = {
    record.__name__: record for record in (Balls, Basis, Chain, Dynamics, Evidence, Fit, Model, Scaler, Segmentation)
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError, RuntimeError)


def _encode(value: Any, key: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key, "shape": value.shape, "dtype": value.dtype.str}
    if is_dataclass(value):
        parts = {each.name: _encode(getattr(value, each.name), f"{key}.{each.name}", arrays) for each in fields(value)}
        return {"record": type(value).__name__, "fields": parts}
    if isinstance(value, dict):
        return {"items": [[name, _encode(item, f"{key}.{name}", arrays)] for name, item in value.items()]}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return _RECORDS[value["record"]](**{name: _decode(part, arrays) for name, part in value["fields"].items()})
    if "items" in value:
        return {name: _decode(item, arrays) for name, item in value["items"]}
    array = arrays[value["array"]]
    if list(array.shape) != value["shape"] or array.dtype.str != value["dtype"]:
        raise ValueError(f"{value['array']} has the wrong shape or type")
    return array


def _flatten_index(index: Any) -> dict[int, Any] | None:
    import pandas as pd

    if index is None:
        return None
    levels = {}
    for number in range(index.nlevels):
        level, zone, period = index.get_level_values(number), None, None
        if isinstance(level, pd.PeriodIndex):
            level, period = level.to_timestamp(), level.freqstr
        if getattr(level, "tz", None) is not None:
            level, zone = level.tz_convert(None), str(level.tz).removeprefix("tzfile('").removesuffix("')")
        values = np.asarray(level, "datetime64[D]" if level.inferred_type == "date" else None)
        name = level.name if isinstance(level.name, str | int | None) else str(level.name)
        values = values.astype(str) if values.dtype == object else values
        levels[number] = {
            "values": values,
            "name": name,
            "zone": zone and zone.split("zoneinfo/")[-1],
            "period": period,
        }
    return levels


def _build_index(levels: dict[int, Any] | None) -> Any:
    if levels is None:
        return None
    import pandas as pd

    built = []
    for level in levels.values():
        values = level["values"]
        index = pd.Index(values.tolist() if values.dtype == "datetime64[D]" else values, name=level["name"])
        index = index.tz_localize("UTC").tz_convert(level["zone"]) if level["zone"] else index
        built.append(index.to_period(level["period"]) if level["period"] else index)
    return built[0] if len(built) == 1 else pd.MultiIndex.from_arrays(built)


def save(model: PhaseDecoder, path: str | os.PathLike[str]) -> None:
    parameters = model.get_params()
    if model.centers is not None:
        parameters["centers"] = np.asarray(to_host(model.centers), np.float64)
    if isinstance(model.random_state, np.random.Generator | np.random.RandomState):
        parameters["random_state"] = None
    content = {
        "parameters": parameters,
        "backend": model.backend_,
        "columns": list(model.feature_names_in_) if hasattr(model, "feature_names_in_") else None,
        "index": _flatten_index(model._container.index),
        "preparation": model._preparation,
        "fit": on_host(model._fit),
    }
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    header["content"] = _encode(content, "model", arrays)
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@dataclass(frozen=True)
class SavedLabels:
    """The labels and times of a model that the command saved, each read only on request."""

    content: dict[str, Any]
    arrays: Any

    def times(self) -> tuple[np.ndarray, str | None]:
        """Row numbers or times, and the zone if there is one; times with a zone are in UTC."""
        level = _decode(self.content["index"], self.arrays)[0]
        return level["values"], level["zone"]

    def phases(self) -> np.ndarray:
        return _decode(self.content["fit"]["fields"]["labels"], self.arrays)


@contextmanager
def open_labels(path: str | os.PathLike[str]) -> Iterator[SavedLabels]:
    with open(path, "rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            yield SavedLabels(dict(json.loads(arrays["header"].tobytes())["content"]["items"]), arrays)
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged. Delete it, and the same command will decode it again.") from error


def load(path: str | os.PathLike[str]) -> PhaseDecoder:
    """Open a model that ``PhaseDecoder.save`` wrote, on any machine."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                return _build(_decode(header["content"], arrays))
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a saved mphase_gpu model ({error}).") from error
    raise ValueError(
        f"{path} is in format version {header['version']}, newer than the version {VERSION} that this release "
        "reads. Upgrade mphase_gpu."
    )


def _build(content: dict[str, Any]) -> PhaseDecoder:
    model = PhaseDecoder(**content["parameters"])
    if model.backend == "cuda":
        model.backend = "auto"
    model._adopt(content["fit"], Container(_build_index(content["index"])), content["columns"], content["backend"])
    model._preparation = content["preparation"]
    return model
