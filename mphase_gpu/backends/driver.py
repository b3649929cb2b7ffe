"""Advancing many series together.

The method is written for one series, as a generator. It yields a request and is sent the answer, or yields a list
of such generators and is sent their results. The driver collects the requests of a whole group, and has the
backend serve each kind at once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from .protocol import Backend
from .requests import ORDER

_Result = TypeVar("_Result")
Steps: TypeAlias = Generator[Any, Any, _Result]
_RANK = {kind: rank for rank, kind in enumerate(ORDER)}


@dataclass(slots=True)
class _Task:
    steps: Steps[Any]
    parent: _Task | None = None
    place: int = 0
    results: list[Any] = field(default_factory=list)  # of its children
    running: int = 0


class _Group:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiting = defaultdict[int, list[tuple[_Task, Any]]](list)

    def run(self, members: Sequence[Steps[Any]]) -> list[Any]:
        root = _Task(_nothing(), results=[None] * len(members), running=len(members) + 1)
        for place, steps in enumerate(members):
            self._advance(_Task(steps, root, place), None)
        while self._waiting:
            tasks, requests = zip(*self._waiting.pop(min(self._waiting)), strict=True)
            for task, answer in zip(tasks, self._serve(requests), strict=True):
                self._advance(task, answer)
        return root.results

    def _serve(self, requests: Sequence[Any]) -> list[Any]:
        """Halving finds the request at fault, or a number of them that fits in memory."""
        try:
            return self._backend.serve(requests)
        except Exception as error:
            if len(requests) == 1:
                return [error]
        half = len(requests) // 2
        return self._serve(requests[:half]) + self._serve(requests[half:])

    def _advance(self, task: _Task, answer: Any) -> None:
        try:
            asked = task.steps.throw(answer) if isinstance(answer, Exception) else task.steps.send(answer)
        except StopIteration as end:
            self._end(task, end.value)
        except Exception as error:
            self._end(task, error)
        else:
            if not isinstance(asked, list):
                self._waiting[_RANK[type(asked)]].append((task, asked))
            elif not asked:
                self._advance(task, [])
            else:
                task.results, task.running = [None] * len(asked), len(asked)
                for place, steps in enumerate(asked):
                    self._advance(_Task(steps, task, place), None)

    def _end(self, task: _Task, result: Any) -> None:
        parent = task.parent
        assert parent
        parent.results[task.place] = result
        parent.running -= 1
        if not parent.running:
            results, parent.results = parent.results, []
            self._advance(parent, next((each for each in results if isinstance(each, Exception)), results))


def _nothing() -> Steps[None]:
    yield


def _in_turn(backend: Backend, steps: Steps[_Result]) -> _Result:
    answer = None
    while True:
        try:
            asked = steps.send(answer)
        except StopIteration as end:
            return end.value
        answer = [_in_turn(backend, each) for each in asked] if isinstance(asked, list) else backend.serve([asked])[0]


def together(backend: Backend, members: Sequence[Steps[_Result]]) -> list[_Result | Exception]:
    """Each member's result, or the error that stopped it and no other."""
    if backend.shares_launches:
        return _Group(backend).run(members)
    # A CPU's caches favour one series at a time.
    results: list[_Result | Exception] = []
    for steps in members:
        try:
            results.append(_in_turn(backend, steps))
        except Exception as error:
            results.append(error)
    return results


def alone(backend: Backend, steps: Steps[_Result]) -> _Result:
    """A group of one."""
    (result,) = together(backend, [steps])
    if isinstance(result, Exception):
        raise result
    return result


def ask(request: Any) -> Steps[Any]:
    return (yield request)
