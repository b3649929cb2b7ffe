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
    """The prices by symbol, which is empty where the file names none. Rows are in the file's order."""
    grid, times = sheet.grid, sheet.times
    if times is None:
        raise sheet.no_times()
    sample = sheet.sample()
    symbol_at = sheet.symbol_position
    user_columns = sheet.own_columns()
    sample = {at: values for at, values in sample.items() if at not in user_columns.values()}
    fixed = sheet.time_names | ({} if symbol_at is None else {symbol_at: "symbol"})
    names = {at: name for at, name in sheet.names.items() if at not in (symbol_at, *user_columns.values())}
    instruments = Instruments(grid, names, sample, fixed)
    for at in sheet.misnamed:
        advice = "".join(
            f" To read the columns as their values show: {instruments.advice_for(bar)}."
            for bar in find_bars(sample)[:1]
        )
        raise ValueError(f"{grid.path}: the column named {grid.name_of(at)!r} holds dates or times of day.{advice}")
    by_symbol = instruments.find()
    if len(by_symbol) == 1:
        (roles,) = by_symbol.values()
        if sheet.options.names:
            instruments.check(roles)
        roles |= _unnamed_adjusted(sheet, sample, roles)
        if "" in by_symbol and not grid.symbols and any(sheet.roles.get(role) != at for role, at in roles.items()):
            told = dict(enumerate(instruments.names_for(roles).split(",")))
            given = {at: name for at, name in enumerate(grid.names or []) if at not in roles.values()}
            grid.names_found = [given.get(at, told.get(at, "")) for at in range(len(grid.columns))]
    used = sorted({at for roles in by_symbol.values() for at in roles.values()} | set(user_columns.values()))
    values, variant_at = sheet.numbers(used), sheet.variant_position(used)
    if unused := [grid.name_of(at) for at in sample if at not in used and at != variant_at]:
        grid.note(f"Left out the numeric columns {listed(unused, 12)}.")
    frames: dict[str, pd.DataFrame] = {}
    for name, roles in by_symbol.items():
        columns = _columns(sheet, roles, values, name) | {column: values[at] for column, at in user_columns.items()}
        if variant_at is not None:
            columns[VARIANT] = (
                f"{grid.name_of(variant_at)}=" + grid.columns[variant_at].astype(str).str.removesuffix(".0")
            ).array
        rows = pd.DataFrame(columns, index=times, copy=False)
        for symbol, part in sheet.split(rows, _usable(sheet, rows, name, len(by_symbol) == 1)).items():
            frames[f"{symbol}+{name}" if symbol and name and len(by_symbol) > 1 else symbol or name] = part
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
    grid = sheet.grid
    by_role = {role: values[at] for role, at in roles.items()}
    by_role |= {role[4:]: (by_role[role[4:]] + ask) / 2 for role, ask in by_role.items() if role.startswith("ask ")}
    prices = [role for role in PRICES if role in by_role and not np.isnan(by_role[role]).all()]
    if not prices:
        return {"close": np.full(len(grid.lines), np.nan)}
    cause = "has no values, as with formulas that were never computed"
    if (
        prices[0] == "adjusted"
        and len(prices) > 1
        and (wrong := (by_role["adjusted"] < 0) & (by_role[prices[1]] > 0)).sum() > 3
    ):
        cause = f"is below zero in {wrong.sum():,} rows"
        prices = prices[1:]
    if "adjusted" in by_role and prices[0] != "adjusted":
        grid.warn(f"The column {grid.name_of(roles['adjusted'])!r} {cause}, so the plain close was used.", symbol)
    if plain(name := grid.name_of(roles[prices[0]])) in _CRSP_PRICES and (by_role[prices[0]] < 0).any():
        grid.note(f"A negative {name} is CRSP's mark for the middle of bid and ask, so its size was used.")
        by_role |= {role: np.abs(by_role[role]) for role in (*BAR, *prices) if role in by_role}
    if (negative := by_role[prices[0]] < 0).any() and is_change(by_role[prices[0]]):
        refuse_returns(grid, [name])
    if negative.sum() > max(3, _OFTEN * len(negative)):
        refuse_returns(grid, [name], f"are below zero in {negative.sum():,} rows, so they are no prices")
    columns = {role: by_role[role] for role in FIELDS if role in by_role} | {"close": by_role[prices[0]]}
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
            factor = by_role["adjusted"] / by_role[prices[min(1, len(prices) - 1)]]
            columns |= {role: columns[role] * factor for role in BAR[:3] if role in columns}
        elif "factor" in by_role and (by_role["factor"] != 1).any():
            grid.note(f"Prices were divided by {grid.name_of(roles['factor'])}, which adjusts them for splits.")
            factor = 1 / np.where(by_role["factor"] > 0, by_role["factor"], np.nan)
            columns |= {
                role: columns[role] / np.where(by_role["factor"] > 0, by_role["factor"], np.nan)
                for role in BAR
                if role in columns
            }
        else:
            return {role: columns[role] for role in FIELDS if role in columns}
    if "adjusted volume" in by_role or ("share factor" in by_role and "volume" in columns):
        columns["volume"] = (
            by_role["adjusted volume"] if "adjusted volume" in by_role else columns["volume"] * by_role["share factor"]
        )
        grid.note("The volume was adjusted too.")
        factor = np.ones(len(factor))
    return {role: columns[role] for role in FIELDS if role in columns} | {FACTOR: factor}


def _usable(sheet: Sheet, rows: pd.DataFrame, symbol: str, is_alone: bool) -> np.ndarray | None:
    """Which rows are usable, or None if all are."""
    grid = sheet.grid
    close = rows["close"].to_numpy()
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
