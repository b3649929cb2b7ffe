"""Progress of long work in Python."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")
Progress = bool | Callable[[int, int], object]


def counted(items: Iterable[_Item], total: int, progress: Progress, title: str) -> Iterator[_Item]:
    if progress and not callable(progress):
        from rich.console import Console
        from rich.progress import track

        items = track(items, title, total, console=Console(stderr=True))
    for done, item in enumerate(items, start=1):
        if callable(progress):
            progress(done, total)
        yield item
