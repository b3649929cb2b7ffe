"""Find the recurring phases (regimes) of a multivariate time series, with no assumed distribution."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support.version import __version__ as __version__
from .upgrades import paths as _old_paths

if TYPE_CHECKING:
    from . import datasets, market, plot
    from .estimator.decoder import PhaseDecoder, load
    from .estimator.functions import excursions, hfs, phase_test
    from .estimator.simulation import simulate
    from .estimator.walking import walk_forward
    from .links.finding import find_links
    from .parallel.many import decode_many
    from .runs.market import Market, decode_market, open_market

__all__ = [
    "Market",
    "PhaseDecoder",
    "datasets",
    "decode_many",
    "decode_market",
    "excursions",
    "find_links",
    "hfs",
    "load",
    "market",
    "open_market",
    "phase_test",
    "plot",
    "simulate",
    "walk_forward",
]

# Each name is imported on first use, so that importing the package costs nothing.
_HOMES = {
    "Market": ".runs.market",
    "decode_market": ".runs.market",
    "open_market": ".runs.market",
    "PhaseDecoder": ".estimator.decoder",
    "decode_many": ".parallel.many",
    "excursions": ".estimator.functions",
    "find_links": ".links.finding",
    "hfs": ".estimator.functions",
    "load": ".estimator.decoder",
    "phase_test": ".estimator.functions",
    "simulate": ".estimator.simulation",
    "walk_forward": ".estimator.walking",
}

_old_paths.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
