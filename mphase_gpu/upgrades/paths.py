"""The module paths that earlier releases' pickles and programs name."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# Each old module, and the one that holds its names now.
_MOVED = {
    "decoder": "estimator.decoder",
    "_functions": "estimator.functions",
    "_stream": "estimator.stream",
    "batch": "parallel",
    "batch.cluster": "parallel.cluster",
    "batch.many": "parallel.many",
}
# Old modules whose classes were only ever seen inside a pickle.
_RETIRED = {
    "_inputs": ["Container"],
    "backends.numba.online": ["FusedFilter"],
    "method.balls": ["Balls"],
    "method.basis": ["Basis"],
    "method.dynamics": ["Dynamics"],
    "method.embedding": ["Scaler"],
    "method.evidence": ["Evidence"],
    "method.model": ["Model"],
    "method.online": ["_ArrayFilter"],
}


class Retired:
    """Holds a pickled object's attributes until the decoder or stream around it is upgraded."""


class _OldPaths:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        known = package == _PACKAGE and (old in _MOVED or old in _RETIRED)
        return ModuleSpec(name, self, is_package=old == "batch") if known else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if old in _MOVED:
            members = vars(import_module(f"{_PACKAGE}.{_MOVED[old]}"))
            vars(module).update({name: value for name, value in members.items() if not name.startswith("__")})
        else:
            vars(module).update(dict.fromkeys(_RETIRED[old], Retired))


def install() -> None:
    # First in line, because an upgrade in place can leave an old folder behind, empty but importable.
    sys.meta_path.insert(0, _OldPaths())
