"""Checking one backend against another: the requests of a real fit are recorded, and then served again."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from .groups import Ragged, apart, replaced
from .numpy import NumpyBackend
from .protocol import Backend
from .requests import DrawSeeds, Features, Gather, GrowBalls, LabelBlocks, Pyramid, RobustAxes, Scale, Spread, Switches


@dataclass
class Stage:
    name: str
    agrees: bool = True
    tested_seconds: float = 0.0
    trusted_seconds: float = 0.0


def _parts(record: Any) -> Any:
    return record if isinstance(record, tuple) else [getattr(record, field.name) for field in fields(record)]


class Recording:
    """A CPU backend that keeps each request, with its answer and the time that it took."""

    def __init__(self, trusted: Backend) -> None:
        self.trusted = trusted
        self.served = list[tuple[Any, Any, float]]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.trusted, name)

    def run(self, request: Any) -> Any:
        began = time.perf_counter()
        answer = self.trusted.run(request)
        self.served.append((request, answer, time.perf_counter() - began))
        return answer

    def placed(self, part: Any, tested: Backend) -> Any:
        """A request, or any part of one, with its members' arrays on the tested backend's device."""
        if isinstance(part, Features):  # which a CPU may have left unbuilt
            return tested.run(self.asked(part, tested))
        if isinstance(part, list):
            return tested.place(part)
        if isinstance(part, Ragged):
            present = part.addresses != 0
            absent = Ragged.absent(part.widths, part.height, part.dtype)
            arrays = tested.place(self.trusted.fetch(part[present]), part.dtype)
            return replaced(absent, present, Ragged.of(arrays)) if arrays else absent
        return self.asked(part, tested) if is_dataclass(part) or isinstance(part, tuple) else part

    def asked(self, record: Any, tested: Backend) -> Any:
        return type(record)(*(self.placed(part, tested) for part in _parts(record)))

    def arrays(self, answer: Any) -> Iterator[np.ndarray]:
        if isinstance(answer, Features):
            answer = NumpyBackend().run(answer)
        if isinstance(answer, Ragged):
            yield from (part if isinstance(part, np.ndarray) else part.get() for part in apart(answer, len(answer)))
        elif is_dataclass(answer):
            for part in _parts(answer):
                yield from self.arrays(part)
        elif answer is not None:
            yield np.asarray(answer)

    def agrees(self, request: Any, ours: Any, theirs: Any, n_rows: int) -> bool:
        if isinstance(request, Switches):
            return True  # each backend keeps them in its own way, which Assign checks
        if isinstance(request, GrowBalls) and request.steps.any():
            # cuML's k-means is not bit-reproducible. Its centres are judged by their fit, and their balls exactly.
            rows = request.sample.stack().mT[:, :, None]
            spreads = [
                ((rows - answer.centers[:, None]) ** 2).sum(axis=3).min(axis=2).mean(axis=1)
                for answer in (ours, theirs)
            ]
            if (spreads[0] > 1.25 * spreads[1]).any():
                return False
            theirs = self.trusted.run(request._replace(seeds=ours.centers, steps=0 * request.steps))
        if isinstance(request, RobustAxes):  # a principal axis has no sign
            ours = replace(ours, axes=ours.axes * np.sign((ours.axes * theirs.axes).sum(axis=2, keepdims=True)))
        for ours_array, wanted in zip(self.arrays(ours), self.arrays(theirs), strict=True):
            if ours_array.shape != wanted.shape:
                return False
            if isinstance(request, LabelBlocks):
                close = (ours_array == wanted).mean() > 0.99  # a block on a border may fall either way
            elif wanted.dtype.kind != "f" or isinstance(request, GrowBalls | Scale | Gather | Spread | DrawSeeds):
                close = np.array_equal(ours_array, wanted, equal_nan=wanted.dtype.kind == "f")
            else:
                share = 2e-3 if isinstance(request, Pyramid) else 1e-4  # its whitening magnifies rounding
                rounding = share * (1 + np.nanmax(np.abs(wanted), initial=0)) + 2e-6 * n_rows * (
                    wanted.dtype != np.float32
                )
                close = np.allclose(ours_array, wanted, rtol=0, atol=rounding, equal_nan=True)
            if not close:
                return False
        return True

    def replay(self, tested: Backend, n_rows: int) -> list[Stage]:
        """A stage for each kind of request, in the order of first use."""
        stages: dict[str, Stage] = {}
        for request, answer, seconds in self.served:
            stage = stages.setdefault(name := type(request).__name__, Stage(name))
            try:
                placed = self.asked(request, tested)
                began = time.perf_counter()
                ours = tested.run(placed)
                tested.to_host(tested.xp.empty(1))  # waits for the device
                stage.tested_seconds += time.perf_counter() - began
                stage.trusted_seconds += seconds
                stage.agrees &= self.agrees(request, ours, answer, n_rows)
            except Exception as error:
                raise RuntimeError(f"in the stage {name}, {type(error).__name__}: {error}") from error
        return list(stages.values())
