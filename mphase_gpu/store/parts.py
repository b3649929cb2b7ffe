"""Each part of a shard as a file of arrays, and back. The names here are the format; docs/formats.md lists them."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..backends.records import Array
from ..decoding.models import Models, StockModel
from ..decoding.rows import Rows, Segment
from ..decoding.shard import Shard, Standing, Stock
from ..decoding.state import Regime
from ..estimator.frames import to_host
from ..estimator.saving.schema import Entries
from ..market.preparation import Tail
from ..panel.clock import Clock
from ..panel.layout import Layout
from ..panel.panel import Panel
from .arrays import ArrayFile
from .shelves import Shelf, put_arrays
from .stretches import StretchedPlaces, stretches_in


def panel_arrays(panel: Panel, prefix: str = "") -> dict[str, np.ndarray]:
    arrays = {"lengths": panel.layout.lengths, "ticks": np.asarray(panel.clock.ticks)}
    stretches = stretches_in(places := panel.places[:])
    arrays |= {"places": places} if stretches is None else {"stretches": stretches}
    arrays |= {f"column.{name}": to_host(values[:]) for name, values in panel.columns.items()}
    return {prefix + name: values for name, values in arrays.items()}


def read_panel(file: ArrayFile, zone: str, prefix: str = "", whole: bool = True) -> Panel:
    """Unless it is read ``whole``, it only serves to have rows taken from it."""
    read = file.__getitem__ if whole else file.flat
    columns = {name: read(f"{prefix}column.{name}") for name in file.names(f"{prefix}column.")}
    places: Array
    if file.names(f"{prefix}stretches"):
        places = StretchedPlaces(file.flat(f"{prefix}stretches"))
    else:
        places = file.flat(f"{prefix}places")
    return Panel(
        Layout(file[f"{prefix}lengths"]), Clock(read(f"{prefix}ticks"), zone), places[:] if whole else places, columns
    )


def write_segment(shelf: Shelf, segment: Segment) -> ArrayFile:
    return put_arrays(
        shelf, "segment", panel_arrays(segment.panel) | {"first": segment.first}, segment.panel.clock.zone
    )


def read_segment(file: ArrayFile) -> Segment:
    return Segment(read_panel(file, file.facts, whole=False), file["first"], file)


def write_models(shelf: Shelf, models: Sequence[StockModel]) -> ArrayFile:
    """The arrays of one name and type are joined, flat, and each stock's facts say how large its own are."""
    joined = defaultdict[str, list[np.ndarray]](list)
    facts = []
    for entries in (model.entries() for model in models):
        shapes = {}
        for name in [name for name, value in entries.items() if isinstance(value, np.ndarray)]:
            array = entries.pop(name)
            joined[key := f"{name}:{array.dtype.str}"].append(array.reshape(-1))
            shapes[key] = array.shape
        facts.append({"values": entries, "shapes": shapes})
    return put_arrays(shelf, "fits", {key: np.concatenate(parts) for key, parts in joined.items()}, facts)


def read_models(file: ArrayFile) -> Models:
    def load() -> list[StockModel]:
        joined = {key: file[key] for key in file.names("")}
        used = Counter[str]()
        models = []
        for facts in file.facts:
            entries: Entries = dict(facts["values"])
            for key, shape in facts["shapes"].items():
                start = used[key]
                used[key] = used[key] + math.prod(shape)
                entries[key.rpartition(":")[0]] = joined[key][start : used[key]].reshape(shape).copy()
            models.append(StockModel.from_entries(entries))
        return models

    return Models(load, file)


_REGIME_ARRAYS = ("ticks", "moves", "phases", "chances")


def write_regime(shelf: Shelf, regime: Regime) -> ArrayFile:
    """Write the market's regime. Its model is a file of its own, which a night leaves as it is."""
    facts = {name: value for name, value in vars(regime).items() if name not in ("models", *_REGIME_ARRAYS)}
    return put_arrays(shelf, "regime", {name: getattr(regime, name) for name in _REGIME_ARRAYS}, facts)


def read_regime(file: ArrayFile, models: Models) -> Regime:
    return Regime(models, **file.facts | {name: file[name] for name in _REGIME_ARRAYS})


def write_present(shelf: Shelf, shard: Shard) -> ArrayFile:
    """Write all that each night replaces. Its size does not grow with the history."""
    arrays = panel_arrays(shard.tail.bars.with_own_clock(), "bars.") | panel_arrays(
        shard.tail.parts.with_own_clock(), "parts."
    )
    arrays |= {f"standing.{name}": values for name, values in vars(shard.standing).items()}
    arrays |= {f"risk.{name}": values for name, values in shard.risk_memory.items()}
    facts = {"stocks": shard.stocks, "zone": shard.zone, "is_intraday": shard.is_intraday, "series": shard.series}
    return put_arrays(shelf, "present", arrays, facts)


def read_shard(present: ArrayFile, models: Models, segments: Sequence[Segment]) -> Shard:
    facts = present.facts
    return Shard(
        stocks=list(map(Stock.from_dict, facts["stocks"])),
        models=models,
        rows=Rows(tuple(segments)),
        tail=Tail(read_panel(present, facts["zone"], "bars."), read_panel(present, facts["zone"], "parts.")),
        standing=Standing(**{name: present[f"standing.{name}"] for name in present.names("standing.")}),
        risk_memory={name: present[f"risk.{name}"] for name in present.names("risk.")},
        is_intraday=facts["is_intraday"],
        series=facts["series"],
    )
