"""What a market does with ``PhaseDecoder``s: it hands out its own, and walks one forward over its stocks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ..decoding.history import decoder_of
from ..decoding.state import State
from ..decoding.walking import Walk
from ..estimator.decoder import PhaseDecoder
from ..estimator.frames import to_host
from ..estimator.walking import walk_forward
from ..method.hardware.choice import portable
from ..support.progress import Progress
from ..support.words import listed
from . import views


class FittedModels(Mapping[Any, PhaseDecoder]):
    """Each stock's model, by name. One is made when it is asked for."""

    def __init__(self, state: State, backend: str) -> None:
        self._template = state.decoder(portable(backend))
        self._places = {name: state.places[folder] for folder, name in state.names.items()}

    def __getitem__(self, name: Any) -> PhaseDecoder:
        return decoder_of(*self._places[name], self._template)

    def __contains__(self, name: Any) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"<fitted models of {listed(list(map(str, self)), 8)}>"


def walked(
    state: State, model: PhaseDecoder, window: int, step: int | None, labels: bool, progress: Progress
) -> pd.DataFrame:
    """Time by stock: the online label, or the chance of the highest phase."""
    walks = [Walk(shard, state.recipe, window) for shard in state.shards]
    names = [[state.names[stock.folder] for stock in shard.stocks] for shard in state.shards]
    series: dict[Any, Any] = {}
    for walk, its_names in zip(walks, names, strict=True):
        series.update(zip(its_names, walk.series, strict=True))
    answers = walk_forward(series, model, window=window, step=step, labels=labels, progress=progress)

    def column(name: Any) -> Any:
        answer = answers[name]
        return to_host(answer if labels else answer[:, -1] * (answer.shape[1] > 1))

    panels = [walk.of_rows(list(map(column, its_names))) for walk, its_names in zip(walks, names, strict=True)]
    return (views.wide_labels if labels else views.wide)(state, panels, "walked")
