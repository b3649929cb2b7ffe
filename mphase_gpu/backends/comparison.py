"""Checking one backend against another: the requests of a real fit are recorded, and then served again."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from .protocol import Backend
from .requests import Gather, GrowBalls, LabelBlocks, Scale


@dataclass
class Stage:
    name: str
    agrees: bool = True
    tested_seconds: float = 0.0
    trusted_seconds: float = 0.0


class Recording:
    """A CPU backend that keeps each request, with its answer and the time that it took."""

    def __init__(self, trusted: Backend) -> None:
        self.trusted, self.served = trusted, list[tuple[Any, Any, float]]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.trusted, name)

    def serve(self, requests: Sequence[Any]) -> list[Any]:
        began, answers = time.perf_counter(), self.trusted.serve(requests)
        seconds = (time.perf_counter() - began) / len(requests)
        self.served += [(request, answer, seconds) for request, answer in zip(requests, answers, strict=True)]
        return answers

    def built(self, lines: Any) -> np.ndarray:
        if isinstance(lines, np.ndarray):
            return lines
        return self.trusted.serve([Gather(lines, np.arange(lines.shape[1]))])[0]

    def placed(self, record: Any, tested: Backend) -> Any:
        """With the parts that are declared as ``Array`` on the tested backend's device."""
        parts = {}
        for name, declared in type(record).__annotations__.items():
            part = getattr(record, name)
            if part is not None and "Array" in str(declared):
                part = tested.xp.asarray(np.ascontiguousarray(self.built(part)))
            elif is_dataclass(part) or hasattr(part, "_fields"):
                part = self.placed(part, tested)
            parts[name] = part
        return type(record)(**parts)

    def arrays(self, answer: Any) -> Iterator[np.ndarray]:
        if hasattr(answer, "__cuda_array_interface__"):
            yield answer.get()
        elif hasattr(answer, "shape"):
            yield np.asarray(answer) if np.isscalar(answer) else self.built(answer)
        elif is_dataclass(answer) or isinstance(answer, tuple):
            for part in (
                answer if isinstance(answer, tuple) else (getattr(answer, each.name) for each in fields(answer))
            ):
                yield from self.arrays(part)
        elif answer is not None:
            yield np.asarray(answer)

    def agrees(self, request: Any, ours: Any, theirs: Any, n_rows: int) -> bool:
        if isinstance(request, GrowBalls) and request.sample is not None:
            # cuML's k-means is not bit-reproducible. Its centres are judged by their fit, and their balls exactly.
            rows = request.sample.T[:, None]
            spreads = [((rows - answer[0]) ** 2).sum(axis=2).min(axis=1).mean() for answer in (ours, theirs)]
            if spreads[0] > 1.25 * spreads[1]:
                return False
            (theirs,) = self.trusted.serve([GrowBalls(request.points, ours[0], request.size)])
        for found, wanted in zip(self.arrays(ours), self.arrays(theirs), strict=True):
            if found.shape != wanted.shape:
                return False
            if isinstance(request, LabelBlocks):
                close = (found == wanted).mean() > 0.99  # a block on a border may fall either way
            elif wanted.dtype.kind != "f" or isinstance(request, GrowBalls | Scale | Gather):
                close = np.array_equal(found, wanted, equal_nan=wanted.dtype.kind == "f")
            else:
                rounding = 1e-4 * (1 + np.nanmax(np.abs(wanted), initial=0)) + 2e-6 * n_rows * (
                    wanted.dtype != np.float32
                )
                close = np.allclose(found, wanted, rtol=0, atol=rounding, equal_nan=True)
            if not close:
                return False
        return True

    def replay(self, tested: Backend, n_rows: int) -> list[Stage]:
        """A stage for each kind of request, in the order of first use."""
        stages: dict[str, Stage] = {}
        for request, answer, seconds in self.served:
            stage = stages.setdefault(name := type(request).__name__, Stage(name))
            try:
                placed, began = self.placed(request, tested), time.perf_counter()
                (ours,) = tested.serve([placed])
                tested.to_host(tested.xp.empty(1))  # waits for the device
                stage.tested_seconds += time.perf_counter() - began
                stage.trusted_seconds += seconds
                stage.agrees &= self.agrees(request, ours, answer, n_rows)
            except Exception as error:
                raise RuntimeError(f"in the stage {name}, {type(error).__name__}: {error}") from error
        return list(stages.values())
