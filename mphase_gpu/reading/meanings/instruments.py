"""Which instruments a table's columns hold, and each one's fields."""

from __future__ import annotations

from collections import defaultdict
from typing import NoReturn

import numpy as np

from ..grid import Grid
from ..options import option
from .kinds import are_alike, is_code, is_count, is_id, is_price, open_and_close, trade_roles
from .names import BAR, FIELDS, PRICES, assign_roles, is_other_count, plain, role_of, sounds_like_volume, split_affix
from .nesting import FEWEST_ROWS, Sample, find_bars, is_sound, logs, moves_with, share_within

Roles = dict[str, int]  # a quote's second side is under "ask <role>"
_READ = (*FIELDS, *PRICES, "factor", "share factor", "adjusted volume")
_KLINE_TRADES = 8
_FULL = 0.9


class Instruments:
    """``names`` leaves out the columns of times and symbols. ``sample`` has every numeric column."""

    def __init__(self, grid: Grid, names: dict[int, str], sample: Sample, time_names: dict[int, str]) -> None:
        self._grid = grid
        self._names = names
        self._sample = sample
        self._time_names = time_names
        self._roles = assign_roles({at: name for at, name in names.items() if at not in self._sparse_closes()})

    def _sparse_closes(self) -> set[int]:
        """The closes with far fewer values than another close, as a last trade has beside a settlement."""
        closes = [at for at, name in self._names.items() if role_of(name) == "close" and len(name) > 2]
        counts = {at: np.count_nonzero(self._sample[at] > 0) if at in self._sample else 0 for at in closes}
        return {at for at, count in counts.items() if count < _FULL * max(counts.values())}

    def find(self) -> dict[str, Roles]:
        """The columns' roles by symbol, which is empty for a table of one instrument."""
        if symbols := self._grid.symbols:
            by_symbol = defaultdict[str, dict[int, str]](dict)
            for at, name in self._names.items():
                by_symbol[symbols[at]][at] = name
            return {
                symbol: self._confirmed(assign_roles(its_columns), list(its_columns))
                for symbol, its_columns in by_symbol.items()
                if symbol
            }
        if self._is_named():
            taken = [name.casefold() for name in self._names.values() if role_of(name) in (*PRICES, *FIELDS)]
            if repeated := [name for name in taken if taken.count(name) > 1]:
                raise ValueError(f"{self._grid.path} has several columns named {repeated[0]!r}. Rename all but one.")
            return {"": self._with_counted_volume(self._confirmed(self._with_volume(self._roles), list(self._sample)))}
        return self._by_affix() or self._by_values() or self._quotes() or self._closes()

    def _is_named(self) -> bool:
        # One letter is a field's name only among others like it; alone, C or V is a ticker.
        names = {role: self._names[at] for role, at in self._roles.items()}
        lettered = all(len(names.get(role, "")) == 1 for role in ("open", "high", "close"))
        return any(role in names and (lettered or len(names[role]) > 2 or not names[role].isascii()) for role in PRICES)

    def _with_volume(self, roles: Roles) -> Roles:
        like = [at for at, name in self._names.items() if at in self._sample and sounds_like_volume(name)]
        return {"volume": like[0]} | roles if like else roles

    def _with_counted_volume(self, roles: Roles) -> Roles:
        """Where no name says which column is the volume: the first that counts something, and is no turnover."""
        price = next((roles[role] for role in PRICES[::-1] if role in roles), None)
        if "volume" in roles or price not in self._sample:
            return roles
        free = [
            at for at, name in self._names.items() if at in self._sample and not (role_of(name) or is_other_count(name))
        ]
        counts = [at for at in free if is_count(self._sample[at]) and not np.nansum(self._sample[at] % 1)]
        if not counts:
            return roles
        shares = logs({at: self._sample[at] * self._sample[price] for at in counts})
        sizes = logs({at: self._sample[at] for at in counts})
        turnovers = {
            at
            for at in counts
            for other in counts
            if at != other and np.nanstd(sizes[at] - shares[other]) < 0.5 * np.nanstd(sizes[at] - sizes[other])
        }
        volume = next((at for at in counts if at not in turnovers), counts[0])
        self._grid.note(f"The column {self._grid.name_of(volume)!r} was read as the volume, by its values.")
        return roles | {"volume": volume}

    def check(self, roles: Roles) -> None:
        """Names that a user gave may be off by a column."""
        price = next((roles[role] for role in PRICES[::-1] if role in roles), None)
        if price not in self._sample:
            return
        values = self._sample[price]
        size = self._sample.get(roles.get("volume", -1))
        if is_code(values) or (is_id(values) and any(map(is_price, self._sample.values()))):
            wrong = price, "a few small codes" if is_code(values) else "a running number"
        elif size is not None and len(size) >= FEWEST_ROWS and np.nanmin(size) > 0 and are_alike(values, size):
            wrong = roles["volume"], "prices"
        elif size is not None and is_id(size):
            wrong = roles["volume"], "a running number"
        else:
            return
        raise ValueError(
            f"{self._grid.path}: the column named {self._grid.name_of(wrong[0])!r} holds {wrong[1]}.{self._guess()}"
        )

    def _guess(self) -> str:
        roles = next(map(self._with_activity, find_bars(self._sample)), None) or trade_roles(self._sample)
        return f" To read the columns as their values show: {self.advice(roles)}." if roles else ""

    def names_for(self, roles: Roles) -> str:
        """Names for all the columns, which read the file as ``roles`` do."""
        sided = any(role.startswith("ask ") for role in roles)
        known = self._time_names | {at: f"bid {role}" if sided and role in BAR else role for role, at in roles.items()}
        return ",".join(known.get(at, "") for at in range(max(known) + 1))

    def advice(self, roles: Roles) -> str:
        return option("names", self.names_for(roles))

    def advice_for(self, bar: Roles) -> str:
        return self.advice(self._with_activity(bar))

    def _confirmed(self, named: Roles, positions: list[int]) -> Roles:
        roles = {role: at for role, at in named.items() if role in _READ}
        if is_sound(self._sample, roles):
            return roles
        price = next((roles[role] for role in PRICES[::-1] if role in roles), None)
        for role in BAR[:3]:
            # One letter is as often an id or a flag.
            at = roles.get(role, -1)
            if (
                price is not None
                and price in self._sample
                and len(self._names.get(at, "")) == 1
                and not (at in self._sample and are_alike(self._sample[price], self._sample[at]))
            ):
                del roles[role]
        bars = find_bars({at: self._sample[at] for at in positions if at in self._sample})
        said = {at: "close" if role in PRICES else role for role, at in roles.items()}
        nest = [
            self._sample.get(at, np.array([np.nan]))
            for at in (roles.get("low", -1), -1 if price is None else price, roles.get("high", -1))
        ]
        if share_within(*nest) > _FULL:  # a named close within its range wins over a guess at other columns
            bars = [bar for bar in bars if bar["close"] == price or set(bar.values()) <= set(roles.values())]
        for bar in bars:
            wrong = [
                (at, role)
                for role, at in bar.items()
                if said.get(at, role) != role and not self._same(at, bar.get(said[at]))
            ]
            if wrong and len(bar) == len(BAR):
                self._contradiction(*wrong[0], self.advice_for(bar))
            if not wrong and self._same(bar["close"], price):
                return {role: at for role, at in bar.items() if at in self._names and role != "close"} | roles
        if roles.get("high") in self._sample and roles.get("low") in self._sample:
            high, low = (self._sample[roles[role]] for role in ("high", "low"))
            if len(high) >= FEWEST_ROWS and (high < low).mean() > 0.5:
                self._contradiction(
                    roles["high"], "low", self.advice(roles | {"high": roles["low"], "low": roles["high"]})
                )
        return roles

    def _same(self, first: int, second: int | None) -> bool:
        """Whether two columns are one price, as a close and a last price are, or an open and the close before."""
        if second not in self._sample or second is None:
            return False
        a, b = self._sample[first], self._sample[second]
        return first == second or np.nanmedian(np.abs(a - b)) <= 0.25 * np.nanmedian(np.abs(np.diff(a)))

    def _contradiction(self, at: int, role: str, advice: str) -> NoReturn:
        raise ValueError(
            f"{self._grid.path}: the names contradict the values. The column named {self._grid.name_of(at)!r} holds "
            f"the bars' {role}s. To read the columns as their values show: {advice}."
        )

    def _by_affix(self) -> dict[str, Roles]:
        groups = defaultdict[str, Roles](dict)
        for at, name in self._names.items():
            if at in self._sample and (parts := split_affix(name)):
                groups[parts[0]].setdefault(parts[1], at)
        by_symbol = {
            affix: self._confirmed(roles, list(roles.values()))
            for affix, roles in groups.items()
            if len(roles) > 1 and any(role in roles for role in PRICES)
        }
        sides = {role_of(affix): roles for affix, roles in by_symbol.items()}
        if len(by_symbol) == 2 and set(sides) == {"bid", "ask"}:
            return self._mid(sides["bid"], sides["ask"])
        if len(by_symbol) == 1:
            return {
                "": {role: at for role, at in self._roles.items() if role in ("volume", "trades")}
                | by_symbol.popitem()[1]
            }
        return by_symbol

    def _mid(self, bid: Roles, ask: Roles) -> dict[str, Roles]:
        self._grid.note("The prices are midway between the bid and the ask.")
        activity = {role: at for role, at in self._roles.items() if role in ("volume", "trades")}
        return {
            "": activity
            | bid
            | {f"ask {role}": at for role, at in ask.items() if role in bid and role in (*BAR, "price")}
        }

    def _quotes(self) -> dict[str, Roles]:
        quoted = "bid" in self._roles and "ask" in self._roles
        return self._mid({"price": self._roles["bid"]}, {"price": self._roles["ask"]}) if quoted else {}

    def _by_values(self) -> dict[str, Roles]:
        headerless = self._grid.names is None
        bars = find_bars({at: values for at, values in self._sample.items() if headerless or at in self._names})
        for bar in bars:
            if wrong := [
                (at, role)
                for role, at in bar.items()
                if len(name := self._names.get(at, "")) > 2 and role_of(name) in set(FIELDS) - {role}
            ]:
                self._contradiction(*wrong[0], self.advice_for(bar))
        if len(bars) == 1:
            bars = [self._with_activity(bars[0])]
        elif len(bars) == 2 and moves_with(
            *logs({at: self._sample[bar["close"]] for at, bar in enumerate(bars)}).values()
        ):
            low, high = sorted((self._sample[bar["close"]] for bar in bars), key=np.nanmean)
            if np.array_equal(low, high, equal_nan=True):
                bars = [self._with_activity(bars[0])]
            elif share_within(low, high, 1.01 * low) > 0.95:
                return self._mid(*bars)
        for bar in bars:
            read = ", ".join(f"{self._grid.name_of(at)} as {role}" for role, at in bar.items())
            self._grid.note(f"The columns were told by their values: {read}.")
        return {self._grid.name_of(bar["close"]) * (len(bars) > 1): bar for bar in bars}

    def _with_activity(self, bar: Roles) -> Roles:
        """Add volume and trades, by name.

        Else the first column that counts something is the volume, and one that follows it the trades.
        """
        named = {
            role: at
            for role, at in self._with_volume(self._roles).items()
            if role in ("volume", "trades") and at not in bar.values()
        }
        if named:
            return bar | named
        prices = logs(self._sample)
        counts = [
            at
            for at, values in self._sample.items()
            if at > min(bar.values())
            and at not in bar.values()
            and np.nanmin(values) >= 0
            and len(np.unique(values)) > 3
            and not moves_with(prices[at], prices[bar["close"]])
            and not (np.diff(values) >= 0).all()
        ]
        if not counts:
            return bar
        volume = self._sample[counts[0]]
        whole = [at for at in counts[1:] if not np.nansum(self._sample[at] % 1)]
        if self._grid.names is None and _KLINE_TRADES in whole and counts[0] == 5 and 6 not in counts:
            return bar | {"volume": counts[0], "trades": _KLINE_TRADES}
        ranks = [np.argsort(np.argsort(self._sample[at])) for at in counts[:2]]
        follows = len(counts) == 2 and whole and np.asarray(np.corrcoef(ranks))[0, 1] > 0.4
        turnover = volume * self._sample[bar["close"]]
        is_trades = follows and np.nanmedian(np.abs(self._sample[counts[1]] - turnover)) > 0.02 * np.nanmedian(turnover)
        return bar | {"volume": counts[0]} | ({"trades": counts[1]} if is_trades else {})

    def _closes(self) -> dict[str, Roles]:
        """A wide table, with a column of prices for each symbol."""
        grid, names = self._grid, self._names
        numeric = [at for at in names if at in self._sample]
        if grid.names is None:
            raise ValueError(
                f"{grid.path} has no header, and the values of its {len(grid.columns)} columns form no bar. Name them "
                f"from the left.{self._guess() or ' Use --names.'}"
            )
        changes = [
            at
            for at in numeric
            if is_change(self._sample[at]) or plain(names[at]) in ("ret", "retx", "return", "returns")
        ]
        prices = [at for at in numeric if at not in changes]
        if changes and (len(changes) > len(prices) or plain(names[changes[0]]).startswith("ret")):
            refuse_returns(grid, [names[at] for at in changes])
        if not prices or any(len(name) > 3 and role_of(name) in FIELDS for name in names.values()):
            others = [at for at in prices if role_of(names[at]) is None and is_price(self._sample[at])]
            rename = (
                f"If {names[others[0]]!r} holds them: {self.advice(self._roles | {'close': others[0]})}. "
                if others
                else ""
            )
            raise ValueError(
                f"{grid.path} has no column of closing prices among {list(names.values())[:12]}. {rename}"
                "To decode columns as they are, name them with --columns."
            )
        if len(prices) > 1 and (fields := self._fields(prices)):
            return {"": fields}
        if len({names[at] for at in prices}) < len(prices):
            raise ValueError(f"{grid.path} has several columns of the same name. Rename all but one.")
        grid.note("No column is named as a close, so each numeric column was read as one symbol's prices.")
        return {names[at]: {"close": at} for at in prices}

    def _fields(self, numeric: list[int]) -> Roles:
        """The columns as the fields of one instrument; empty where they are the prices of several."""
        prices = [at for at in numeric if is_price(self._sample[at])]
        roles = (
            {"close": prices[0]}
            if len(prices) == 1
            else open_and_close(self._sample, *prices)
            if len(prices) == 2
            else {}
        )
        counts = any(is_count(self._sample[at]) for at in numeric)
        is_long = "symbol" in self._time_names.values()
        if len(roles) == 2 or (roles and (counts or is_long)):
            read = ", ".join(f"{self._grid.name_of(at)} as {role}" for role, at in roles.items())
            self._grid.note(f"The columns were told by their values: {read}.")
            return self._with_counted_volume(self._with_volume(roles))
        if is_long and prices:
            raise ValueError(
                f"{self._grid.path}: which of {[self._names[at] for at in prices][:12]} is the close? If it is "
                f"{self._names[prices[-1]]!r}: {self.advice({'close': prices[-1]})}."
            )
        return {}


def is_change(values: np.ndarray) -> bool:
    """A price may dip below zero, but only a change keeps crossing it."""
    signs = np.sign(values[~np.isnan(values) & (values != 0)])
    return bool(np.count_nonzero(np.diff(signs)) > max(3, len(signs) / 6))


def refuse_returns(grid: Grid, names: list[str], why: str = "look like returns, not prices") -> NoReturn:
    raise ValueError(
        f"{grid.path}: the values of {', '.join(names[:6])} {why}. Decode them as they are "
        f"with --columns {','.join(names[:6])}."
    )
