"""From a sheet to each symbol's rows of prices. A blemish costs its own row, and is named."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.words import listed
from .adjusting import FACTOR, adjusts
from .meanings.instruments import Instruments, Roles, is_change, refuse_returns
from .meanings.names import BAR, FIELDS, PRICES, plain, role_of
from .meanings.nesting import Sample, find_bars
from .sheet import Sheet
from .tidying import VARIANT

_CRSP_PRICES = ("prc", "dlyprc")
_OFTEN = 0.02  # of the rows; oil was below zero on one day


def price_rows(sheet: Sheet) -> dict[str, pd.DataFrame]:
    """By symbol, which is empty where the file names none. Rows are in the file's order."""
    grid, times = sheet.grid, sheet.times
    if times is None:
        raise sheet.no_times()
    sample, symbol_at = sheet.sample(), sheet.symbol_position
    own = sheet.own_columns()
    sample = {at: values for at, values in sample.items() if at not in own.values()}
    fixed = sheet.time_names | ({} if symbol_at is None else {symbol_at: "symbol"})
    names = {at: name for at, name in sheet.names.items() if at not in (symbol_at, *own.values())}
    instruments = Instruments(grid, names, sample, fixed)
    for at in sheet.misnamed:
        advice = "".join(
            f" To read the columns as their values show: {instruments.advice_for(bar)}."
            for bar in find_bars(sample)[:1]
        )
        raise ValueError(f"{grid.path}: the column named {grid.name_of(at)!r} holds dates or times of day.{advice}")
    found = instruments.find()
    if len(found) == 1:
        (roles,) = found.values()
        if sheet.options.names:
            instruments.check(roles)
        roles |= _unnamed_adjusted(sheet, sample, roles)
        if "" in found and not grid.symbols and any(sheet.roles.get(role) != at for role, at in roles.items()):
            told = dict(enumerate(instruments.names_for(roles).split(",")))
            given = {at: name for at, name in enumerate(grid.names or []) if at not in roles.values()}
            grid.names_found = [given.get(at, told.get(at, "")) for at in range(len(grid.columns))]
    used = sorted({at for roles in found.values() for at in roles.values()} | set(own.values()))
    values, variant_at = sheet.numbers(used), sheet.variant_position(used)
    if unused := [grid.name_of(at) for at in sample if at not in used and at != variant_at]:
        grid.note(f"Left out the numeric columns {listed(unused, 12)}.")
    frames: dict[str, pd.DataFrame] = {}
    for name, roles in found.items():
        columns = _columns(sheet, roles, values, name) | {column: values[at] for column, at in own.items()}
        if variant_at is not None:
            columns[VARIANT] = (
                f"{grid.name_of(variant_at)}=" + grid.columns[variant_at].astype(str).str.removesuffix(".0")
            ).array
        rows = pd.DataFrame(columns, index=times, copy=False)
        for symbol, part in sheet.split(rows, _usable(sheet, rows, name, len(found) == 1)).items():
            frames[f"{symbol}+{name}" if symbol and name and len(found) > 1 else symbol or name] = part
    if empty := [symbol for symbol, rows in frames.items() if symbol and not len(rows)]:
        grid.note(f"Left out {listed(empty, 12)}, with no price.")
    return {symbol: rows for symbol, rows in frames.items() if len(rows)}


def _unnamed_adjusted(sheet: Sheet, sample: Sample, roles: Roles) -> Roles:
    if "adjusted" in roles or "factor" in roles or (close := roles.get("close")) not in sample:
        return {}
    for at, name in sheet.names.items():
        is_free = at in sample and at not in roles.values() and role_of(name) is None
        if (
            is_free
            and adjusts(sample[at], sample[close], True)
            and adjusts(sheet.numbers([at])[at], sheet.numbers([close])[close])
        ):
            sheet.grid.note(f"The column {name!r} was read as the adjusted close, by its values.")
            return {"adjusted": at}
    return {}


def _columns(sheet: Sheet, roles: Roles, values: dict[int, np.ndarray], symbol: str) -> dict[str, np.ndarray]:
    grid, own = sheet.grid, {role: values[at] for role, at in roles.items()}
    own |= {role[4:]: (own[role[4:]] + ask) / 2 for role, ask in own.items() if role.startswith("ask ")}
    prices = [role for role in PRICES if role in own and not np.isnan(own[role]).all()]
    if not prices:
        return {"close": np.full(len(grid.lines), np.nan)}
    cause = "has no values, as with formulas that were never computed"
    if (
        prices[0] == "adjusted"
        and len(prices) > 1
        and (wrong := (own["adjusted"] < 0) & (own[prices[1]] > 0)).sum() > 3
    ):
        cause, prices = f"is below zero in {wrong.sum():,} rows", prices[1:]
    if "adjusted" in own and prices[0] != "adjusted":
        grid.warn(f"The column {grid.name_of(roles['adjusted'])!r} {cause}, so the plain close was used.", symbol)
    if plain(name := grid.name_of(roles[prices[0]])) in _CRSP_PRICES and (own[prices[0]] < 0).any():
        grid.note(f"A negative {name} is CRSP's mark for the middle of bid and ask, so its size was used.")
        own |= {role: np.abs(own[role]) for role in (*BAR, *prices) if role in own}
    if (negative := own[prices[0]] < 0).any() and is_change(own[prices[0]]):
        refuse_returns(grid, [name])
    if negative.sum() > max(3, _OFTEN * len(negative)):
        refuse_returns(grid, [name], f"are below zero in {negative.sum():,} rows, so they are no prices")
    columns = {role: own[role] for role in FIELDS if role in own} | {"close": own[prices[0]]}
    for role in {"volume", "trades"} & set(columns):
        if (wrong := columns[role] < 0).any():
            # CRSP has several marks for a missing value.
            if plain(name) not in _CRSP_PRICES and (unknown := wrong & (columns[role] != -1)).any():
                grid.refuse(roles[role], unknown, "is negative. Correct or clear it.")
            columns[role] = np.where(wrong, np.nan, columns[role])
            if np.isnan(columns[role]).all():
                del columns[role]
    with np.errstate(all="ignore"):
        if prices[0] == "adjusted":
            grid.note("Adjusted closes were used.")
            factor = own["adjusted"] / own[prices[min(1, len(prices) - 1)]]
            columns |= {role: columns[role] * factor for role in BAR[:3] if role in columns}
        elif "factor" in own and (own["factor"] != 1).any():
            grid.note(f"Prices were divided by {grid.name_of(roles['factor'])}, which adjusts them for splits.")
            factor = 1 / np.where(own["factor"] > 0, own["factor"], np.nan)
            columns |= {
                role: columns[role] / np.where(own["factor"] > 0, own["factor"], np.nan)
                for role in BAR
                if role in columns
            }
        else:
            return {role: columns[role] for role in FIELDS if role in columns}
    if "adjusted volume" in own or ("share factor" in own and "volume" in columns):
        columns["volume"] = (
            own["adjusted volume"] if "adjusted volume" in own else columns["volume"] * own["share factor"]
        )
        grid.note("The volume was adjusted too.")
        factor = np.ones(len(factor))
    return {role: columns[role] for role in FIELDS if role in columns} | {FACTOR: factor}


def _usable(sheet: Sheet, rows: pd.DataFrame, symbol: str, is_alone: bool) -> np.ndarray | None:
    """None for every row."""
    grid, close = sheet.grid, rows["close"].to_numpy()
    kept = close > 0
    if grid.short_lines and {"low", "high"} <= set(rows):
        # The missing cell may not have been the last, and the others are then out of place.
        in_place = ((rows["low"] <= close * 1.001) & (close * 0.999 <= rows["high"])).to_numpy()
        if (shifted := np.isin(grid.lines, grid.short_lines) & kept & ~in_place).any():
            grid.warn(f"Dropped {grid.where(grid.lines[shifted])}, whose cells are out of place.", symbol)
            kept &= ~shifted
    if kept.all():
        return None
    if is_alone and (blank := np.isnan(close)).any():
        tell = grid.warn if blank.mean() > 0.5 and sheet.symbol_position is None else grid.note
        tell(f"Dropped {blank.sum():,} rows with no price, at {grid.where(grid.lines[blank])}.")
    for wrong, cause, say in (
        (close == 0, "of zero, as on a halted day", grid.note),
        (close < 0, "below zero", grid.warn),
    ):
        if wrong.any():
            times = listed(
                [str(time.tz_localize(None)).removesuffix(" 00:00:00") for time in rows.index[wrong][:500]], 5
            )
            say(
                f"Dropped {wrong.sum():,} rows with a price {cause}: {times} ({grid.where(grid.lines[wrong])}).",
                symbol * (not is_alone),
            )
    return kept
