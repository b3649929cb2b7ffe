"""Find the recurring phases (regimes) of a multivariate time series, with no assumed distribution."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, market, plot
    from ._functions import excursions, hfs, phase_test
    from ._storage import load
    from .batch.many import decode_many
    from .decoder import PhaseDecoder

__version__ = "0.1.0"
__all__ = [
    "PhaseDecoder",
    "datasets",
    "decode_many",
    "excursions",
    "hfs",
    "load",
    "market",
    "phase_test",
    "plot",
]

# Each name is imported on first use, so that importing the package costs nothing.
_HOMES = {
    "PhaseDecoder": ".decoder",
    "decode_many": ".batch.many",
    "excursions": "._functions",
    "hfs": "._functions",
    "load": "._storage",
    "phase_test": "._functions",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
