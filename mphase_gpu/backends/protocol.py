"""What the method asks of a backend."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from .records import Array


class Backend(Protocol):
    name: str
    xp: Any  # NumPy or CuPy, for the little that is no request
    shares_launches: bool  # whether requests are cheaper together than in turn

    def serve(self, requests: Sequence[Any]) -> list[Any]:
        """The answers to requests of one kind, each of which is the same in any company."""

    def session(self, rows: Array = None) -> AbstractContextManager[None]:
        """All work happens within this. On a GPU, it happens where ``rows`` are."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def free_bytes(self) -> int: ...
