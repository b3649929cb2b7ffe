"""The phases and links of a decoded market."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..decoding.alignment import MarketClock
from ..decoding.rows import PHASE, chance_name
from ..decoding.state import Place, State, Tested
from ..market.bars import PRICE
from ..market.daily_shape import without_daily_shape
from ..market.moves import SPAN
from ..market.preparation import is_evidence
from ..panel.clock import NUMBERED, Clock, has_zone, moment
from ..panel.panel import Panel
from ..support.files import PARTIAL
from .aligned import Aligned, Line, Mapper, align
from .comparison import compare
from .digest import digest


class MarketLines:
    """Each stock's rows as the tests of links take them."""

    def __init__(self, state: State, each: Mapper = map) -> None:
        self._places = {str(state.names[folder]): place for folder, place in state.places.items()}
        self._clock = MarketClock(state.shards)
        self._each = each

    def _rows(self, place: Place, names: list[str]) -> tuple[Panel, np.ndarray, str | None]:
        rows = place.shard.rows.read(np.array([place.at]), names=names).on_host()
        clock = self._clock.of(rows.clock)
        ticks = clock.ticks[rows.places]
        return (
            rows,
            ticks if clock.zone == NUMBERED else ticks.view("datetime64[ns]"),
            clock.zone if has_zone(clock.zone) else None,
        )

    def _line(self, name: str, for_links: bool) -> Line:
        place = self._places[name]
        chances = list(map(chance_name, range(place.stock.n_phases))) if for_links else []
        rows, times, zone = self._rows(place, [PHASE, *chances])
        return Line(
            times,
            zone,
            rows[PHASE],
            np.nan_to_num(np.stack([rows[each] for each in chances], dtype=np.float32), copy=False)
            if chances
            else None,
        )

    def _returns(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        if "return" not in (place := self._places[name]).stock.described:
            return None
        rows, times, _ = self._rows(place, ["return", SPAN, PRICE])
        recipe = place.shard.models.each[place.at].recipe
        returns = without_daily_shape(rows, [recipe.profile], ["return"])["return"]
        if recipe.uses_spans:  # a return of several days is not of its row's alone
            returns = np.where(is_evidence(rows, [recipe]) & (rows[SPAN] == 1), returns, np.nan)
        return times, returns

    @contextmanager
    def aligned(self, folder: Path | None, for_links: bool) -> Iterator[tuple[Aligned, list[str]]]:
        """The stocks' phases on one clock.

        With a ``folder`` the phases wait in a scratch file there, so that memory does not grow with them.
        """
        with tempfile.TemporaryFile(prefix=PARTIAL, dir=folder) if folder else io.BytesIO() as scratch:
            yield align(list(self._places), lambda name: self._line(name, for_links), scratch, self._each)

    def tested(self, aligned: Aligned) -> Tested:
        links = compare(aligned, self._each, self._returns)
        last = aligned.times[-1:]
        is_intraday = any(place.shard.is_intraday for place in self._places.values())
        clock = Clock.of(last)
        return Tested(links.edges, digest(links, moment(clock.ticks[0], clock.zone, is_intraday), len(self._places)))
