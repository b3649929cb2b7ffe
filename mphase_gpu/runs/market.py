"""``Market``: many stocks' phases, kept in an output folder. The command is a thin layer over it."""

from __future__ import annotations

import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder, load
from ..estimator.walking import walk_forward
from ..market.given import read_given
from ..market.recipe import Recipe
from ..reading.options import ReadOptions
from ..support.files import atomic_write
from ..support.progress import Progress, reporting
from ..support.words import listed
from . import revisiting, views
from .output.folder import Folder
from .output.lock import locked
from .output.stored import MODEL, read_history
from .overview import Row, by_name, summary_rows
from .run import Inputs, Plan, Report, run

PathLike = str | os.PathLike[str]
_READING = ("names", "date", "date_order", "decimal", "encoding", "timezone")
_CHANGES = ["stock", "time", "from_phase", "to_phase", "probability"]
_VIEWS = ("_rows", "_decoded", "today", "phases", "volatile", "groups", "links", "models")
# The command's names for the decoder's parameters, where they differ.
_PARAMETERS = {"phases": "n_phases", "balls": "n_balls", "seed": "random_state"}


def _inputs(prices: Any) -> Inputs:
    paths = [prices] if isinstance(prices, str | os.PathLike) else prices
    if isinstance(paths, Sequence) and paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return list(map(Path, paths))
    return partial(read_given, prices)


def _reading(options: dict[str, Any]) -> ReadOptions:
    """Takes its own out of ``options``."""
    given = {name: options.pop(name, None) for name in _READING}
    return ReadOptions(
        **given | {"names": ",".join(names) if isinstance(names := given["names"], list | tuple) else names}
    )


def _warn_of(report: Report) -> None:
    stocks, concerns = report
    for concern in concerns:
        warnings.warn(concern, stacklevel=4)
    for part, where in (
        ("error", "failed; market.errors says why"),
        ("warnings", "see market.warnings"),
    ):
        if named := [stock for stock in stocks if stock[part]]:
            first = named[0][part] if part == "error" else named[0][part][0]
            names = listed([stock["name"] for stock in named], 5)
            warnings.warn(f"{names}: {where}. The first: {first}", stacklevel=4)


class _Models(Mapping[Any, PhaseDecoder]):
    """Each is opened when it is asked for, so that a market need not fit in memory."""

    def __init__(self, market: Market, paths: dict[Any, Path]) -> None:
        self._market, self._paths = market, paths  # the market keeps a temporary folder alive

    def __getitem__(self, name: Any) -> PhaseDecoder:
        return load(self._paths[name])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __repr__(self) -> str:
        return f"<fitted models of {listed(list(map(str, self)), 8)}>"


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
    models : mapping
        Each stock's fitted ``PhaseDecoder``.
    errors, warnings : dict
        Why a stock failed or its last update was refused; and what may mislead in a stock's result.
    groups : Series
        Each stock's group of those that move together beyond the market; blank if it has none.
    links : DataFrame
        The pairs that turn volatile together beyond the market: the table of ``links.csv``.
    path : Path or None
        The folder that it keeps current.

    Examples
    --------
    >>> from arch.data import nasdaq, sp500
    >>> market = mp.decode_market({"S&P": sp500.load()[:"2007"], "Nasdaq": nasdaq.load()[:"2007"]})
    >>> market.phases.shape
    (2261, 2)
    """

    __module__ = "mphase_gpu"

    def __init__(self, plan: Plan, backend: str = "auto", temporary: Any = None) -> None:
        self._plan, self._backend, self._temporary = (
            replace(plan, out=Path(os.path.abspath(plan.out))),
            backend,
            temporary,
        )
        self._folder = Folder.existing(plan.out)
        self.path = None if temporary else self._plan.out

    @cached_property
    def _rows(self) -> list[Row]:
        return summary_rows(self._folder)

    @cached_property
    def _decoded(self) -> dict[Any, Row]:
        return {views.key_of(name, row): row for name, row in by_name(self._rows).items()}

    @cached_property
    def today(self) -> pd.DataFrame:
        return views.today(self._folder, self._decoded)

    @cached_property
    def phases(self) -> pd.DataFrame:
        return views.by_time(self._folder, self._decoded, views.phases)

    @cached_property
    def volatile(self) -> pd.DataFrame:
        return views.by_time(self._folder, self._decoded, views.volatile)

    @cached_property
    def models(self) -> Mapping[Any, PhaseDecoder]:
        return _Models(self, {name: self._folder.path / row["folder"] / MODEL for name, row in self._decoded.items()})

    @property
    def errors(self) -> dict[Any, str]:
        failed = (row for row in self._rows if row["error"] and row["status"] != "waiting")
        return {views.key_of(row["name"], row): row["error"] for row in failed}

    @property
    def warnings(self) -> dict[Any, list[str]]:
        waiting = {views.key_of(row["name"], row): [row["error"]] for row in self._rows if row["status"] == "waiting"}
        return {name: row["concerns"] for name, row in self._decoded.items() if row["concerns"]} | waiting

    @cached_property
    def groups(self) -> pd.Series:
        return views.groups(self._folder, self._decoded)

    @cached_property
    def links(self) -> pd.DataFrame:
        return views.links(self._folder, self._decoded)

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
            Whole histories or only the new rows, in any form that ``decode_market`` takes.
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
        told: list[Report] = []
        with reporting(progress, "Updating") as report:
            update_market(
                self, prices, report, told.append, refit=refit, accept_jumps=accept_jumps, client=client, **options
            )
        _warn_of(told[0])
        keys = {row["name"]: name for name, row in self._decoded.items()}
        found = [{"stock": keys.get(stock["name"]), **change} for stock in told[0][0] for change in stock["changes"]]
        changes = pd.DataFrame(found, columns=_CHANGES)
        return changes.assign(
            time=views.parsed_times(self._folder, changes["time"], [self._decoded[name] for name in changes["stock"]])
        )

    def walk_forward(self, *, window: int, step: int | None = None, progress: Progress = False) -> pd.DataFrame:
        """The chance of each stock's highest phase, from models that have seen only the past.

        The columns and their daily shape are those of the first decode.

        Parameters
        ----------
        window, step, progress
            As for ``mphase_gpu.walk_forward``.

        Returns
        -------
        DataFrame
            Time by stock, like ``volatile``. A stock's first window is NaN.

        Examples
        --------
        >>> from arch.data import sp500
        >>> online = mp.decode_market({"S&P": sp500.load()}).walk_forward(window=2000)
        >>> bool(online.loc["2008-10-10", "S&P"] > 0.9)
        True
        """
        job, series = revisiting.job_of(self._folder, self._backend), {}
        for name, row in self._decoded.items():
            history = read_history(self._folder.path / row["folder"], self._folder.record(row["folder"]) or {}, "numpy")
            if history.features is None:
                raise ValueError(
                    f"An earlier release stored {name} without its rows. Update it once with its whole history."
                )
            series[name] = history.features
        walked = walk_forward(series, job.model, window=window, step=step, progress=progress)
        highest = {name: own.iloc[:, -1] * np.float64(own.shape[1] > 1) for name, own in walked.items()}
        return views.side_by_side(highest)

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
        if stock is not None and stock not in self._decoded:
            raise ValueError(f"The market has no stock named {stock!r}.")
        page = views.page(self._folder, self._rows, None if stock is None else self._decoded[stock])
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))

    def save(self, path: PathLike) -> None:
        """Write a copy of the market's folder, which ``open_market`` and the command open.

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
        if target.exists() and target.samefile(self._folder.path):
            return
        if target.exists() and (target.is_file() or any(target.iterdir())):
            raise FileExistsError(
                f"{path} exists and is not empty. Save to a new folder; open_market keeps one current."
            )
        if target.is_relative_to(self._folder.path):
            raise ValueError(f"{path} is inside the market's own folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with locked(self._folder.path), tempfile.TemporaryDirectory(dir=target.parent) as draft:
            shutil.copytree(self._folder.path, Path(draft, "copy"), symlinks=True).replace(target)

    def _headline(self) -> str:
        volatile = sum(0 < row["last_phase"] == row["phases"] - 1 for row in self._decoded.values())
        until = max((str(row["last_time"]) for row in self._decoded.values()), default="")
        failed = f"; {len(self.errors):,} failed" * bool(self.errors)
        return f"{len(self._decoded):,} stocks up to {until}, of which {volatile:,} are volatile{failed}"

    def __repr__(self) -> str:
        return f"<Market of {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.today.to_html(max_rows=20, float_format="{:.3f}".format)
        return f"<p>A market of {escape(self._headline())}.</p>{table}"

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path is None:
            raise TypeError("A market with no folder cannot be pickled. Use market.save(path) and open_market(path).")
        return open_market, (self.path,)


def update_market(
    market: Market,
    prices: Any,
    progress: Callable[[int, int], object],
    announce: Callable[[Report], object],
    **options: Any,
) -> None:
    """``announce`` is given the whole report, which the command prints."""
    own = vars(market)
    reading, cluster = _reading(options), options.pop("client", None) or options.pop("scheduler", None)
    refit, accept_jumps, backend = (
        options.pop(*each) for each in (("refit", False), ("accept_jumps", False), ("backend", own["_backend"]))
    )
    if unknown := options.keys() - {"symbol", "workers", "pages", "scheduler"}:
        raise TypeError(
            f"update has no option {sorted(unknown)[0]!r}. A market keeps the settings that it was made with."
        )
    options.pop("scheduler", None)
    plan = replace(own["_plan"], **{"symbol": None, "cluster": cluster} | options)
    try:
        revisiting.update(_inputs(prices), reading, refit, accept_jumps, backend, plan, progress, announce)
    finally:
        for view in _VIEWS:
            own.pop(view, None)


def decoded_market(
    prices: Any,
    model: PhaseDecoder | None,
    out: PathLike | None,
    progress: Callable[[int, int], object],
    **options: Any,
) -> tuple[Market, Report]:
    """And the whole report, which the command prints."""
    model = PhaseDecoder() if model is None else model
    if not isinstance(model, PhaseDecoder):
        raise TypeError("model must be a PhaseDecoder.")
    columns = options.pop("columns", None)
    columns = [name.strip() for name in columns.split(",")] if isinstance(columns, str) else columns
    preparing = {
        name: options.pop(name) for name in ("joint", "hours", "resample", "deseasonalize", "concat") if name in options
    }
    recipe = Recipe(_reading(options), list(dict.fromkeys(columns)) if columns else None, **preparing)
    running: dict[str, Any] = {
        name: options.pop(name) for name in ("symbol", "pages", "overwrite", "workers", "format") if name in options
    }
    if recipe.joint and running.get("symbol"):
        raise ValueError("--joint takes every symbol, and --symbol one. Choose one.")
    clusters = [options.pop(name, None) for name in ("client", "scheduler")]
    parameters = {_PARAMETERS.get(name, name): value for name, value in options.items()}
    if unknown := parameters.keys() - model.get_params().keys():
        raise TypeError(f"decode_market has no option {sorted(unknown)[0]!r}.")
    model = PhaseDecoder(**model.get_params() | parameters)
    temporary = tempfile.TemporaryDirectory(prefix="mphase-") if out is None else None
    running.setdefault("pages", False if temporary else None)
    plan = Plan(Path(temporary.name if temporary else out or ""), **running)
    report = run(_inputs(prices), recipe, model, replace(plan, cluster=clusters[0] or clusters[1]), progress)
    return Market(replace(plan, overwrite=False), model.backend, temporary), report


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
        Without one, a temporary folder lasts as long as the market does.
    client : dask.distributed.Client, optional
        Its workers must see ``out`` and any files.
    progress : bool or callable
        True for a bar, or a function of (done, total).
    **options
        Those of ``mphase decode`` by the same names, such as ``columns="return,range"``, ``phases=3``,
        ``resample="5min"``, ``timezone=``, ``workers=`` and ``format="parquet"``.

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
    with reporting(progress, "Decoding") as report:
        market, told = decoded_market(prices, model, out, report, client=client, **options)
    _warn_of(told)
    return market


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
    return Market(Plan(Path(path)))


open_market.__module__ = "mphase_gpu"  # what a pickle names
