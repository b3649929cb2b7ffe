"""``Market``: many stocks' phases, in memory or in an output folder."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..decoding.alignment import are_current
from ..decoding.history import History
from ..decoding.regime import with_regime
from ..decoding.standing import with_phases, with_today
from ..decoding.state import Regime, State, Tested
from ..estimator.decoder import PhaseDecoder
from ..export.folder import PAGE
from ..export.overview import market_page
from ..export.stocks import page_of, pvalue_of
from ..export.summary import summary_rows, texts_of
from ..market.forecasting.risk import check_risk_options
from ..method.hardware.choice import portable
from ..store.shelves import FolderShelf, MemoryShelf
from ..store.store import Store
from ..support.checks import require_count
from ..support.files import atomic_write
from ..support.progress import Progress, reporting
from ..support.words import end_words, in_python
from . import portfolio, views
from .decoding import decode_into
from .models import FittedModels, walked
from .options import decode_options, update_options
from .session import Plan, read_state, session
from .telling import naming_arguments, warn_of
from .updating import mark_told, update_in

PathLike = str | os.PathLike[str]
_VIEWS = ("today", "phases", "volatile", "groups", "links", "regime", "models", "_tested")


class Market:
    """The phases of many stocks. ``decode_market`` and ``open_market`` make one.

    Attributes
    ----------
    today : DataFrame
        A row for each stock: the ``time``, ``phase`` and ``probability`` of its last row; ``since`` when it has been
        in that phase, in hindsight, and ``known_since`` when an online label showed it; and the forecast of its
        annual ``volatility`` and of its next return's 1% ``value_at_risk``.
    phases, volatile : DataFrame
        Time by stock: the phase, and the chance of the highest one. Both are blank where a stock has no row. Fitted
        rows are labelled in hindsight, so a backtest needs ``walk_forward``.
    regime : DataFrame
        By time: the ``phase`` of the market as a whole, and the probability of each. Updates extend it online.
    models : mapping
        Each stock's fitted ``PhaseDecoder``.
    errors, warnings : dict
        Why a stock failed or its last update was refused; and what may mislead in a stock's result.
    groups : Series
        Each stock's group of those that move together beyond the market; blank if it has none.
    links : DataFrame
        The pairs that turn volatile together beyond the market: the table of ``links.csv``.
    path : Path or None
        The folder that it keeps current. Without one, it touches no file.

    Examples
    --------
    >>> from arch.data import nasdaq, sp500
    >>> market = mp.decode_market({"S&P": sp500.load()[:"2007"], "Nasdaq": nasdaq.load()[:"2007"]})
    >>> market.phases.shape
    (2261, 2)
    """

    __module__ = "mphase_gpu"

    def __init__(self, state: State, plan: Plan, store: Store | None = None) -> None:
        self.path = plan.out and Path(os.path.abspath(plan.out))
        self._state, self._store = state, store
        self._plan = replace(plan, out=self.path, overwrite=False, cluster=None)

    def _with_phases(self) -> State:
        self._state = replace(self._state, shards=list(map(with_phases, self._state.shards)))
        return self._state

    def _with_today(self) -> State:
        self._state = replace(
            self._state, shards=[with_today(shard, self._plan.backend) for shard in self._state.shards]
        )
        return self._state

    @cached_property
    def today(self) -> pd.DataFrame:
        return views.today(self._with_today())

    @cached_property
    def phases(self) -> pd.DataFrame:
        return views.phases(self._state)

    @cached_property
    def volatile(self) -> pd.DataFrame:
        return views.volatile(self._state)

    def _regime(self) -> Regime:
        self._state = with_regime(self._state, self._plan.backend)
        if self._state.regime is None:
            raise ValueError(portfolio.NO_RETURNS)
        return self._state.regime

    @cached_property
    def regime(self) -> pd.DataFrame:
        return views.regime(self._regime())

    def by_regime(self, weights: Any = None) -> pd.DataFrame:
        """How each stock has behaved in each phase of the market as a whole. It describes the history.

        Parameters
        ----------
        weights : dict or Series, optional
            A portfolio's share in each stock. They may be negative, and a stock that is left out has none.

        Returns
        -------
        DataFrame
            By (phase, stock): the annual ``volatility``; the ``beta`` on the stocks' mean return; ``tail``, the chance
            of a return beyond two of its standard deviations; and with weights its ``contribution``, the stock's
            share of the portfolio's variance in that phase.

        Examples
        --------
        >>> from arch.data import nasdaq, sp500
        >>> market = mp.decode_market({"S&P": sp500.load(), "Nasdaq": nasdaq.load()})
        >>> market.by_regime().loc[(1, "S&P"), ["volatility", "tail"]].round(1).tolist()
        [0.3, 0.1]
        """
        return portfolio.by_regime(self._state, self._regime(), weights)

    def risk(self, weights: Any = None, horizon: int = 1, level: float = 0.01) -> pd.DataFrame:
        """The forecasts of ``mphase_gpu.market.risk``, for a portfolio or for every stock.

        Parameters
        ----------
        weights : dict or Series, optional
            As for ``by_regime``. The portfolio is rebalanced to them at each bar.
        horizon, level
            As for ``mphase_gpu.market.risk``.

        Returns
        -------
        DataFrame
            By time. Without weights, its columns are (measure, stock).

        Examples
        --------
        >>> from arch.data import nasdaq, sp500
        >>> market = mp.decode_market({"S&P": sp500.load(), "Nasdaq": nasdaq.load()})
        >>> bool(market.risk({"S&P": 0.6, "Nasdaq": 0.4}).loc["2008-10-10", "value_at_risk"] < -0.08)
        True
        """
        check_risk_options(horizon, level)
        if weights is None:
            return portfolio.risk_of_each(self._state, horizon, level)
        return portfolio.portfolio_risk(self._state, weights, horizon, level)

    @cached_property
    def models(self) -> Mapping[Any, PhaseDecoder]:
        return FittedModels(self._state, self._plan.backend)

    @property
    def errors(self) -> dict[Any, str]:
        return {
            each.own_name: in_python(each.error) for each in self._state.troubles.values() if each.status != "waiting"
        }

    @property
    def warnings(self) -> dict[Any, list[str]]:
        state = self._state
        by_name = {
            name: concerns for folder, name in state.names.items() if (concerns := state.places[folder].stock.concerns)
        }
        by_name |= {each.own_name: [each.error] for each in state.troubles.values() if each.status == "waiting"}
        return {name: list(map(in_python, concerns)) for name, concerns in by_name.items()}

    @cached_property
    def _tested(self) -> Tested | None:
        from ..links.of_market import MarketLines

        if self._state.links or len(self._state.places) < 2:
            return self._state.links
        with (lines := MarketLines(self._state)).aligned(None, for_links=True) as (aligned, _):
            return lines.tested(aligned)

    @cached_property
    def groups(self) -> pd.Series:
        return views.groups(self._state, self._tested)

    @cached_property
    def links(self) -> pd.DataFrame:
        return views.links(self._state, self._tested)

    def update(
        self,
        prices: Any,
        *,
        refit: bool = False,
        accept_jumps: bool = False,
        client: Any = None,
        progress: Progress = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Label the new rows with each stock's model, and keep them.

        Parameters
        ----------
        prices
            Whole histories or only the new bars, in any form that ``decode_market`` takes; or a single row of a wide
            frame, such as ``prices.loc[day]``.
        refit : bool
            Fit every given stock again, starting from its model.
        accept_jumps : bool
            Take a price that jumps as a split does, or a time that jumps a year.
        client, progress, **options
            As for ``decode_market``; of the options, those on reading files, ``symbol``, ``workers`` and ``pages``.

        Returns
        -------
        DataFrame
            A row for each change of phase: ``stock``, ``time``, ``from_phase``, ``to_phase`` and ``probability``.

        Examples
        --------
        >>> from arch.data import sp500
        >>> market = mp.decode_market({"S&P": sp500.load()[:"2006"]})
        >>> market.update({"S&P": sp500.load()["2007":"2008"]})["to_phase"].tolist()[-1]
        1
        """
        plan, night = update_options(
            self._plan, options | {"refit": refit, "accept_jumps": accept_jumps, "client": client}
        )
        state = None if self.path else self._state
        with naming_arguments(), session(plan, state, self._store) as held:
            try:
                with reporting(progress, "Updating") as report:
                    outcomes = update_in(held, prices, night, report)
                changes = views.changes(held.state)
                warn_of(outcomes, held.state, held.warnings)
                mark_told(held)
            finally:
                self._state = held.state
                for view in _VIEWS:
                    vars(self).pop(view, None)
        return changes

    def walk_forward(
        self,
        *,
        window: int,
        step: int | None = None,
        model: PhaseDecoder | None = None,
        labels: bool = False,
        progress: Progress = False,
    ) -> pd.DataFrame:
        """The chance of each stock's highest phase, from models that have seen only the past.

        Which columns are decoded, and their daily shape, are learned from each stock's first window.

        Parameters
        ----------
        window, step, labels, progress
            As for ``mphase_gpu.walk_forward``.
        model : PhaseDecoder, optional
            In place of one with the market's own parameters.

        Returns
        -------
        DataFrame
            Time by stock, like ``volatile``. A stock's first window is NaN. With ``labels``, like ``phases``.

        Examples
        --------
        >>> from arch.data import sp500
        >>> online = mp.decode_market({"S&P": sp500.load()}).walk_forward(window=2000)
        >>> bool(online.loc["2008-10-10", "S&P"] > 0.9)
        True
        """
        model = self._state.decoder(self._plan.backend) if model is None else model
        require_count("window", window, 1)
        return walked(self._state, model, window, step, labels, progress)

    def report(self, path: PathLike, stock: Any = None) -> None:
        """Write the market's page, or one stock's, as a single HTML file.

        Parameters
        ----------
        path : path
            The file to write.
        stock : optional
            A stock's name.

        Examples
        --------
        >>> from arch.data import nasdaq, sp500
        >>> mp.decode_market({"S&P": sp500.load(), "Nasdaq": nasdaq.load()}).report("market.html")
        """
        from ..links.of_market import MarketLines

        state = replace(self._with_today(), links=None if stock is not None else self._tested)
        folders = {name: folder for folder, name in state.names.items()}
        rows = summary_rows(state)
        if stock is not None and stock not in folders:
            raise ValueError(f"The market has no stock named {stock!r}.")
        if stock is not None or len(rows) == len(folders) == 1:
            place = state.places[next(iter(rows)) if stock is None else folders[stock]]
            history = History(*place, state.decoder(portable(self._plan.backend)))
            page = page_of(history, pvalue_of(history))
        elif state.links:
            state = with_regime(state, self._plan.backend)
            with MarketLines(state).aligned(None, for_links=False) as (aligned, concerns):
                page = market_page(state, rows, aligned, concerns)
        else:
            page = market_page(state, rows, None, [])
        with atomic_write(path) as file:
            file.write(page)

    def save(self, path: PathLike) -> None:
        """Write the market as an output folder, which ``open_market`` and the command open.

        Parameters
        ----------
        path : path
            A folder that does not exist yet, or is empty.

        Examples
        --------
        >>> from arch.data import sp500
        >>> mp.decode_market({"S&P": sp500.load()}).save("copy")
        """
        target = Path(os.path.abspath(path))
        if self.path and target.exists() and target.samefile(self.path):
            return
        if target.exists() and (target.is_file() or any(target.iterdir())):
            raise FileExistsError(
                f"{path} exists and is not empty. Save to a new folder; open_market keeps one current."
            )
        if self.path and target.is_relative_to(self.path):
            raise ValueError(f"{path} is inside the market's own folder.")
        state = self._with_today()
        pages = [folder for folder in state.places if self.path and (self.path / folder / PAGE).exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as draft:
            with session(replace(self._plan, out=Path(draft, "copy")), State(state.settings)) as held:
                held.commit(replace(held.with_news_of_the_regime(state), untold_regime=[]))
                held.export(pages=list(state.places) if self._plan.pages else pages)
                for failure in held.with_export_errors([]):
                    raise OSError(f"{failure.name}: {failure.error}")
                held.write_overview()
            Path(draft, "copy").replace(target)

    def _headline(self) -> str:
        state = self._with_phases()
        highest = np.array([place.stock.n_phases - 1 for place in state.places.values()])
        is_current = are_current(state)
        ticks = state.of_all("last_tick")
        n_volatile = np.count_nonzero(is_current & (highest > 0) & (state.of_all("phase") == highest))
        until = texts_of([ticks.max()], list(state.places.values())[ticks.argmax()].shard)[0] if len(ticks) else ""
        word = end_words(state.settings["order_by"])[1]
        text = f"{len(ticks):,} stocks up to {until}, of which {n_volatile:,} are {word}"
        text += "" if is_current.all() else f" and {np.count_nonzero(~is_current):,} were last seen long ago"
        return text + (f"; {len(self.errors):,} failed" if self.errors else "")

    def __repr__(self) -> str:
        return f"<Market of {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.today.to_html(max_rows=20, float_format="{:.3f}".format)
        return f"<p>A market of {escape(self._headline())}.</p>{table}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a market with a folder as its path, and one in memory as a store's files, to name no inner class."""
        if self.path:
            return open_market, (self.path,)
        Store(shelf := MemoryShelf({})).commit(self._with_today())
        return object.__new__, (Market,), {"files": shelf.files, "backend": self._plan.backend}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Market.__init__(self, Store(MemoryShelf(saved["files"])).read(), Plan(backend=portable(saved["backend"])))


def decode_market(
    prices: Any,
    model: PhaseDecoder | None = None,
    *,
    out: PathLike | None = None,
    client: Any = None,
    progress: Progress = False,
    **options: Any,
) -> Market:
    """Decode every stock of a market, on all cores or GPUs. A stock that fails stops no other.

    Parameters
    ----------
    prices
        A wide frame with a column of prices for each stock; a long one with a column of symbols; a dict of names and
        bars; or the paths of files or folders. Frames may be of pandas, Polars or cuDF.
    model : PhaseDecoder, optional
        A copy of it is fitted to each stock.
    out : path, optional
        The output folder. It is written as the work goes, the same call resumes, and ``update`` keeps it current.
        Without one the market is held in memory, and touches no file.
    client : dask.distributed.Client, optional
        Its workers must see ``out`` and any files.
    progress : bool or callable
        True for a bar, or a function of (done, total).
    **options
        Those of ``mphase decode`` by the same names, such as ``columns="return,range"``, ``phases=3``,
        ``resample="5min"``, ``timezone=``, ``workers=`` and ``format="store"``.

    Returns
    -------
    Market

    Examples
    --------
    >>> from arch.data import nasdaq, sp500
    >>> prices = pd.DataFrame({"S&P": sp500.load()["Close"], "Nasdaq": nasdaq.load()["Close"]})
    >>> mp.decode_market(prices[:"2008-10"]).today["phase"].to_dict()
    {'Nasdaq': 1, 'S&P': 1}
    """
    with naming_arguments():
        plan, state = decode_options(prices, model, out, options | {"client": client})
        with session(plan, state) as held, reporting(progress, "Decoding") as report:
            outcomes = decode_into(held, prices, report)
    warn_of(outcomes, held.state, held.warnings)
    return Market(held.state, plan, held.store)


def open_market(path: PathLike) -> Market:
    """Open an output folder of the command or of ``decode_market``, from any release.

    Parameters
    ----------
    path : path
        The folder, which ``update`` then keeps current.

    Returns
    -------
    Market

    Examples
    --------
    >>> from arch.data import sp500
    >>> _ = mp.decode_market({"S&P": sp500.load()}, out="folder", pages=False)
    >>> list(mp.open_market("folder").models)
    ['S&P']
    """
    store = Store(FolderShelf(folder := Path(os.path.abspath(path))))
    with naming_arguments():
        return Market(read_state(store, folder), Plan(folder), store)


open_market.__module__ = "mphase_gpu"  # what a pickle names
