"""The state of a folder that an earlier release wrote, from its stocks' files. Nothing else ever reads those."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..decoding.models import Models, StockModel
from ..decoding.rows import Rows, label_columns
from ..decoding.shard import Change, Shard, Standing, Stock, Update, joined_shards
from ..decoding.standing import with_today
from ..decoding.state import SHARD_ROWS, SHARD_STOCKS, State, Tested, Trouble
from ..estimator.decoder import load, record_of
from ..estimator.results import fitted_shares
from ..estimator.saving.archive import NewerFormatError
from ..export.folder import RECORD, read_record
from ..export.overview import LINKS
from ..export.stock_files import LAST_BARS, MODEL, ONLINE, PARTS, PROBABILITY, ROW, ROWS, TRADE
from ..market.bars import PRICE
from ..market.daily_shape import typical_sizes
from ..market.moves import RANGE, SPAN, spans
from ..market.preparation import Tail, no_rows
from ..market.recipe import Recipe
from ..panel.clock import NUMBERED, Clock, has_zone
from ..panel.panel import Columns, Panel, side_by_side
from ..panel.times import NEARLY_A_DAY
from ..reading.options import Learned
from ..support.words import cause_of
from ..upgrades.folders import learned_of

LINK_COLUMNS = ["stock_a", "stock_b", "correlation", "leader", "lag_rows", "p_adjusted", "beyond_market"]
_UNFINISHED, _WAITING = ".update-unfinished", ".waiting"
_ONLY = np.zeros(1, np.int64)
Record = dict[str, Any]


def _read_parquet(path: Path) -> Columns:
    """Times come in UTC, with no zone."""
    with pa.OSFile(os.fsencode(path)) as source:
        table = parquet.ParquetFile(source).read(use_threads=False)
    return {name: column.to_numpy() for name, column in zip(table.column_names, table.columns, strict=True)}


def _ticks(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[ns]").view(np.int64) if times.dtype.kind == "M" else times.astype(np.int64)


def _tick(text: str | int, zone: str) -> int:
    """The tick of a time as labels.csv has it."""
    if zone == NUMBERED:
        return int(text)
    time = pd.Timestamp(text).as_unit("ns")
    return time.value if time.tz or not has_zone(zone) else int(Clock.of_wall(np.array([time.value]), zone).ticks[0])


def _starting(prefix: str, columns: Columns) -> Columns:
    return {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}


def _with_plain_columns(rows: Panel, stored: Columns, recipe: Recipe) -> Panel:
    """The files have the columns without their daily shape. A folder of the first release has none."""
    n_rows = rows.layout.n_rows
    is_of_prices = PRICE in stored
    if not stored:
        is_of_prices = not recipe.joint and not (recipe.columns and "return" not in recipe.columns)
        names = [*(recipe.features or ()), *(("return", PRICE, RANGE) if is_of_prices else ())]
        stored = {name: np.full(n_rows, np.nan) for name in names}
    columns = {name: np.array(values[:n_rows], float) for name, values in stored.items()}
    if recipe.profile:
        sizes = {name: typical_sizes(rows, [recipe.profile], name) for name in columns}
        columns = {name: columns[name] * slots.spread(table, rows.like) for name, (slots, table) in sizes.items()}
    rows = rows.with_columns(columns | rows.columns)
    if is_of_prices and "return" in rows:
        return rows.with_columns(rows.columns | {SPAN: spans(rows, rows["return"], np.array([recipe.bar_ticks]))})
    return rows


def _online_rows(path: Path, fitted: Panel, stored: Columns, recipe: Recipe) -> tuple[int, Panel]:
    """The row at which they begin, and those rows."""
    online = _read_parquet(path / ONLINE)
    clock = Clock(_ticks(online["time"]), fitted.clock.zone)
    chances = pd.DataFrame(_starting(PROBABILITY, online)).ffill().bfill().fillna(1.0)  # a row with a blank had none
    labels = label_columns(online["phase"].astype(np.int16), list(chances.to_numpy(float).T))
    later = _starting(ROW, online) or {name: values[fitted.layout.n_rows :] for name, values in stored.items()}
    rows = _with_plain_columns(Panel.of_one(clock, labels), later, recipe)
    return int(np.searchsorted(fitted.ticks, clock.ticks[0])), rows


def _tail(path: Path, record: Record, fitted: Panel, recipe: Recipe) -> tuple[Tail, int | None]:
    """A stock's last bars, and the tick of its last trade."""
    series = recipe.features or [] if recipe.joint else [""]
    if LAST_BARS not in record["files"]:
        names = ["close"] if recipe.joint or PRICE in fitted else recipe.features or []
        none = no_rows(fitted.take(np.zeros(len(series), int))).with_columns({name: np.empty(0) for name in names})
        return Tail(none, none), None
    columns = _read_parquet(path / LAST_BARS)
    owners = columns.pop("series")
    ticks = _ticks(columns.pop("time"))
    whole = Panel.of_one(
        Clock(ticks, fitted.clock.zone), {name: values.astype(float) for name, values in columns.items()}
    )
    bars, parts = (side_by_side([whole.select(owners == prefix + name) for name in series]) for prefix in ("", PARTS))
    if recipe.resample and not parts.layout.n_rows:  # the second release kept the last bar as its only part
        parts = bars.cut(np.arange(len(bars)), bars.layout.lengths - 1, bars.layout.lengths)
    return Tail(bars, parts), next(iter(ticks[owners == TRADE + series[0]].tolist()), None)


def _update(record: Record, zone: str) -> Update | None:
    if not (told := record.get("update")):
        return None
    changes: list[Change] = [
        {
            "tick": _tick(each["time"], zone),
            "from_phase": each["from_phase"],
            "to_phase": each["to_phase"],
            "probability": each["probability"],
        }
        for each in told.get("changes", [])
    ]
    return Update(
        told["input"], told["refit"], told.get("rows", 0), changes, told.get("notes", []), told.get("warnings", [])
    )


def _shard(path: Path, record: Record) -> Shard:
    """A shard of one stock."""
    model = record_of(load(path / MODEL))
    recipe = Recipe.from_dict(model.preparation or {})
    fit = model.fit
    chances = np.nan_to_num(fitted_shares(fit, model.container)) if fit.probabilities is None else fit.probabilities
    labels = label_columns(fit.labels.astype(np.int16), list(chances.astype(np.float32)))
    stored = _read_parquet(path / ROWS) if ROWS in record["files"] else {}
    fitted = Panel.of_one(Clock.of(model.container.index), labels)
    n_stored = min(map(len, stored.values()), default=len(fit.labels))  # a last bar that came again may have left it
    padded = {
        name: np.append(values, np.full(max(len(fit.labels) - n_stored, 0), np.nan)) for name, values in stored.items()
    }
    rows = Rows.of(fitted := _with_plain_columns(fitted, padded, recipe))
    if ONLINE in record["files"]:
        first, online = _online_rows(path, fitted, stored, recipe)
        rows = rows.followed_by(_ONLY, np.array([first]), online)
    tail, last_trade = _tail(path, record, fitted, recipe)
    stock = Stock(
        name=record["name"],
        folder=path.name,
        key=record.get("key"),
        symbol=record.get("symbol"),
        input=record["input"],
        learned=Learned(**learned_of(record)),
        decoded=recipe.features or [],
        described=[name for name in stored if name not in (PRICE, RANGE)],
        n_phases=fit.n_phases,
        backend=model.backend,
        rows_dropped=record["summary"]["rows_dropped"],
        notes=record["notes"],
        warnings=record["warnings"],
        has_prices=PRICE in stored,
        n_kept=int(rows.counts[0]),
        last_trade=last_trade,
        update=_update(record, fitted.clock.zone),
        spreads=None
        if stored
        else pd.read_csv(path / "by_phase.csv")
        .filter(regex="^std_")
        .to_numpy()[:, : len(recipe.features or ())]
        .tolist(),
    )
    is_intraday = recipe.bar_ticks < NEARLY_A_DAY.value
    series = recipe.features if recipe.joint else None
    return Shard(
        [stock], Models.of([StockModel.of(model, recipe)]), rows, tail, Standing.unseen(1), {}, is_intraday, series
    )


def _as_it_was_told(shard: Shard, records: dict[str, Record]) -> Shard:
    """The shard with the forecasts that the folder has, until the next night."""
    shard = with_today(shard, "numpy")
    for at, stock in enumerate(shard.stocks):
        for name in {"volatility", "value_at_risk"} & (summary := records[stock.folder]["summary"]).keys():
            getattr(shard.standing, name)[at] = np.nan if summary[name] is None else summary[name]
    return shard


def _records(path: Path, settings: dict[str, Any]) -> dict[str, tuple[Path, Record]]:
    """The stocks' records by folder. A killed run may have left a stock under the name that it had on its way out."""
    by_name = {}
    for file in sorted(path.glob(f"*/{RECORD}")):
        name = file.parent.name
        name = name.partition("+")[2] if name.startswith(".outgoing") else name
        record = read_record(file)
        if record and record["settings"] == settings and "files" in record and not name.startswith("."):
            by_name[name] = file.parent, record
    return dict(sorted(by_name.items()))


def _links(path: Path, run: Record, names: list[str]) -> Tested | None:
    """The first two releases kept too little of them, so there they are tested again."""
    if (run.get("links") or {}).get("all") != len(names) or not (path / LINKS).exists():
        return None
    named = ["stock_a", "stock_b", "leader"]
    try:
        table = pd.read_csv(
            path / LINKS, dtype=dict.fromkeys(named, str), keep_default_na=False, na_values={"beyond_market": [""]}
        )
        # Less the apostrophes that keep a spreadsheet from running a name.
        table = table.assign(**{name: table[name].str.replace(r"^'(?=\s*[-=+@])", "", regex=True) for name in named})
    except (ValueError, LookupError):
        return None
    return Tested(table.reindex(columns=LINK_COLUMNS), run["links"])


def _untold(path: Path, records: dict[str, Record], state: State) -> dict[str, Update]:
    """Updates were numbered, and a killed one left a mark with its number."""
    with suppress(OSError, ValueError, LookupError):
        mark = json.loads((path / _UNFINISHED).read_bytes())
        return {
            folder: place.stock.update
            for folder, place in state.places.items()
            if place.stock.update and records[folder]["update"].get("run", -1) >= mark["held"].get(folder, mark["run"])
        }
    return {}


def earlier_state(path: Path, run: Record, keep: Callable[[Shard], Shard]) -> State:
    """Each shard goes through ``keep`` once it is full, so that a folder need not fit in memory."""
    by_folder = _records(path, run["settings"])
    shards = list[Shard]()
    filling = defaultdict[object, list[Shard]](list)
    records = {name: record for name, (_, record) in by_folder.items()}
    troubles = {
        name: Trouble(each["name"], each.get("key"), each["status"], each["error"], each["input"])
        for name, each in run.get("troubles", {}).items()
    }

    def finish(kind: object) -> None:
        shards.append(keep(_as_it_was_told(joined_shards(filling.pop(kind)), records)))

    for name, (folder, record) in by_folder.items():
        try:
            shard = _shard(folder, record)
        except NewerFormatError:
            raise
        except (ValueError, OSError, LookupError, pa.ArrowException) as error:
            cause = f"{folder} is damaged: {cause_of(error)} Restore it, or decode the stock's whole history again."
            troubles[name] = Trouble(record["name"], record.get("key"), "failed", cause, "")
            continue
        shard.stocks[0] = replace(shard.stocks[0], folder=name)
        (same := filling[kind := shard.kind]).append(shard)
        if len(same) == SHARD_STOCKS or len(same) * shard.rows.counts[0] > SHARD_ROWS:
            finish(kind)
    for kind in list(filling):
        finish(kind)
    waiting = {file.stem: Panel.of_frame(pd.read_parquet(file)) for file in sorted((path / _WAITING).glob("*.parquet"))}
    state = State(run["settings"], shards, troubles, waiting)
    return replace(state, untold=_untold(path, records, state), links=_links(path, run, list(state.places)))


def clear_leftovers(path: Path) -> None:
    """The store has taken in what these held."""
    for file in [path / _UNFINISHED, *(path / _WAITING).glob("*.parquet")]:
        file.unlink(missing_ok=True)
    with suppress(OSError):
        (path / _WAITING).rmdir()
