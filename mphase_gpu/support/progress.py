"""Progress of long work in Python."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")
Progress = bool | Callable[[int, int], object]


@contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Callable[[int, int], object]]:
    """A function of (done, total): the caller's own, one that moves a bar, or one that does nothing."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def counted(items: Iterable[_Item], total: int, progress: Progress, title: str) -> Iterator[_Item]:
    with reporting(progress, title) as report:
        for done, item in enumerate(items, start=1):
            report(done, total)
            yield item
