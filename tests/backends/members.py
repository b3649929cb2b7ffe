"""Requests written for one member with host arrays, as a group on any backend."""

from dataclasses import is_dataclass

import numpy as np

from mphase_gpu.backends import requests as asks
from mphase_gpu.backends.comparison import Recording
from mphase_gpu.backends.groups import ForAll, Ragged, take
from mphase_gpu.backends.numpy import NumpyBackend

REFERENCE = NumpyBackend()


def grouped(*records, ragged=lambda arrays: Ragged.of([np.ascontiguousarray(own) for own in arrays])):
    parts = {}
    for name, declared in type(records[0]).__annotations__.items():
        column, declared = [getattr(record, name) for record in records], getattr(declared, "__forward_arg__", declared)
        if column[0] is None or declared in ("int", "bool", "float", "str") or isinstance(column[0], Ragged | ForAll):
            parts[name] = column[0]
        elif is_dataclass(column[0]) or hasattr(column[0], "_fields"):
            parts[name] = grouped(*column, ragged=ragged)
        else:
            parts[name] = (
                ragged(column) if "OnDevice" in declared else column if "list" in declared else np.array(column)
            )
    return type(records[0])(**parts)


def alone(request):
    """The reference's answer for one member."""
    return take(REFERENCE.run(grouped(request)), 0)


def served(backend, *requests):
    """Each member's answer as a flat list of host arrays."""
    recording = Recording(REFERENCE)
    answer = backend.run(recording.asked(grouped(*requests), backend))
    return [
        [
            own[0] if len(own) == 1 and is_stacked else own
            for own, is_stacked in _arrays(recording, take(answer, np.array([at])))
        ]
        for at in range(len(requests))
    ]


def _arrays(recording, answer):
    for part in vars(answer).values() if is_dataclass(answer) else [answer]:
        yield from ((own, isinstance(part, np.ndarray)) for own in recording.arrays(part))


def balls_of(points, centers, size, steps=0, is_single_fit=False):
    return asks.GrowBalls(points, np.asarray(centers, np.float32), size, points[:, :200], steps, is_single_fit)
