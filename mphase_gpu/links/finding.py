"""``find_links``."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.frames import to_host
from ..support.zones import zone_text
from .aligned import Line, align
from .comparison import FEWEST_DAYS, compare


def _clock_of(index: pd.Index) -> tuple[np.ndarray, str | None]:
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy(), zone_text(index.tz)
    return index.to_numpy(), None


def _line(name: Any, model: PhaseDecoder) -> Line:
    fit = record_of(model).fit
    index = record_of(model).container.host_index
    if index is None:
        index = pd.RangeIndex(len(fit.labels))
    elif isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    if index.dtype.kind not in "Mi" or index.hasnans or not index.is_unique:
        raise ValueError(f"{name}: to be aligned, its index must be of times or whole numbers, each once.")
    return Line(
        *_clock_of(index), to_host(fit.labels), None if fit.probabilities is None else to_host(fit.probabilities)
    )


def find_links(models: Mapping[Any, PhaseDecoder]) -> pd.DataFrame:
    """Find the pairs of series that turn volatile together, at a false discovery rate of 5%.

    Models hold no returns, so this keeps the pairs that only follow the market, and its groups go by the phases alone.
    For stocks, ``decode_market`` gives better links and groups.

    Parameters
    ----------
    models : mapping
        Names and fitted models, such as ``decode_many`` returns.

    Returns
    -------
    DataFrame
        With the columns of ``links.csv``. ``attrs["groups"]`` maps each name to its group, or to None.

    Examples
    --------
    >>> phases = np.arange(30 * 390) // 170 % 5 // 3
    >>> bars = {name: mp.datasets.minute_bars(30, seed, phases=phases) for seed, name in enumerate("AB")}
    >>> models = mp.decode_many({name: mp.market.triplet(each) for name, each in bars.items()})
    >>> list(mp.find_links(models))[:4]
    ['stock_a', 'stock_b', 'correlation', 'leader']
    """
    if not isinstance(models, Mapping) or not all(isinstance(model, PhaseDecoder) for model in models.values()):
        raise TypeError("find_links takes a mapping of names to fitted models, such as decode_many returns.")
    if len(models) < 2:
        raise ValueError(f"Links need at least two series; got {len(models)}.")
    with tempfile.TemporaryFile() as scratch:
        panel, concerns = align(list(models), lambda name: _line(name, models[name]), scratch)
        links = compare(panel)
    if links.days < FEWEST_DAYS:
        concerns.append(f"Links need at least {FEWEST_DAYS} days of rows.")
    for concern in concerns:
        warnings.warn(concern, stacklevel=2)
    links.edges.attrs["groups"] = dict(zip(links.names, links.groups, strict=True))
    return links.edges
