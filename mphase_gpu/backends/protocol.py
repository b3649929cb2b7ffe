"""What the method asks of a backend."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from .groups import Ragged
from .records import Array

GPU_NAMES = ("cuda", "cuml")


class Backend(Protocol):
    name: str
    xp: Any  # NumPy or CuPy, for the little that is no request

    def run(self, request: Any) -> Any:
        """The answer to one of ``requests``, for all of its members."""

    def place(self, arrays: Sequence[Array], dtype: Any = None) -> list[Array]:
        """Copy arrays to the device, in few transfers.

        With no ``dtype``, as rows that ``Survey`` and ``Scale`` can read.
        """

    def fetch(self, values: Ragged) -> list[np.ndarray]:
        """Each member on the host, in few transfers."""

    def stack(self, values: Ragged) -> np.ndarray:
        """Members of one width as one host array."""

    def session(self, rows: Array = None) -> AbstractContextManager[None]:
        """The context in which all work happens within this. On a GPU, it happens where ``rows`` are."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def free_bytes(self) -> int: ...
