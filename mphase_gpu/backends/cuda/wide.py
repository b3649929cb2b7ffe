"""Matrices that are too large for one block of threads. The host's LAPACK solves those of very wide rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from ..groups import Ragged, mapped, replaced
from ..numpy import NumpyBackend
from .batch import Device
from .rows import on_host

Operation = Callable[[Device, Any], Any]


def _moved(move: Callable[[Ragged], Ragged], record: Any) -> Any:
    def of_array(values: Any) -> Any:
        if not isinstance(values, Ragged) or not (present := values.addresses != 0).any():
            return values
        return replaced(values, present, move(values[present]))

    return mapped(of_array, record)


def by_the_host(device: Device, request: Any) -> Any:
    """The answer's arrays on the device have one width."""
    answer = NumpyBackend().run(_moved(partial(on_host, device), request))
    return _moved(lambda values: Ragged.of_stack(device.xp.asarray(np.ascontiguousarray(values.stack()))), answer)


def up_to(most_lines: int, lines_of: Callable[[Any], int]) -> Callable[[Operation], Operation]:
    """The choice depends on a series' own shape, and so not on its company."""

    def decorate(operation: Operation) -> Operation:
        @wraps(operation)
        def serve(device: Device, request: Any) -> Any:
            return (operation if lines_of(request) <= most_lines else by_the_host)(device, request)

        return serve

    return decorate
