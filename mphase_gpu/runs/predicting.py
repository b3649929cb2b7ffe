"""Labels for new files, prepared as a saved model's own were."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.record import NOT_REFINED
from ..market.preparation import prepare
from ..market.recipe import Recipe
from ..market.sources import read_source
from ..reading.options import ReadOptions
from ..support.times import follows
from .run import list_files, with_stores


def _recipe(model: PhaseDecoder) -> Recipe:
    if preparation := record_of(model).preparation:
        return Recipe.from_dict(preparation)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            "This model was fitted on unnamed columns, so they cannot be found in a file. Fit on a DataFrame."
        )
    return Recipe(columns=list(model.feature_names_in_))


def label_files(
    model: PhaseDecoder,
    inputs: Sequence[Path],
    symbol: str | None,
    reading: ReadOptions,
    online: bool,
    resume: bool | None,
) -> tuple[pd.Series, pd.DataFrame, list[str]]:
    if not model.refine:
        raise ValueError(NOT_REFINED)
    recipe = with_stores(_recipe(model), inputs)
    files = list_files(inputs, nested=recipe.concat)
    if len(files) > 1 and not (recipe.joint or recipe.concat):
        raise ValueError(f"This model is of one series, and {len(files)} files were given. Give one.")
    recipe = replace(recipe, reading=recipe.reading.overridden_by(reading))
    prepared = prepare(
        [read_source(paths, recipe) for paths in ([files] if recipe.concat else zip(files))], symbol, recipe
    )
    if not len(rows := prepared.features):
        raise ValueError("No row is left to label. A daily file needs the day before its first return.")
    resume = follows(record_of(model).container.host_index, rows.index) if resume is None else resume
    probabilities = model.stream(resume=resume).update(rows) if online else model.predict_proba(rows, resume=resume)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they have just been given
        labels = (model.predict_online if online else model.predict)(rows, resume=resume)
    notes = [*prepared.notes, *prepared.warnings, prepared.row_count()]
    notes += ["These rows go on from the last fitted one; --no-resume starts afresh."] * resume
    if not record_of(model).preparation:
        notes.append("The model was fitted in Python, so any preparation of its columns is not known here.")
    return labels, probabilities, notes


def is_prediction(path: Path) -> bool:
    """Whether a file has the very columns that predicting writes."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return re.fullmatch(rb"time,phase(,probability_\d+)+\n", file.readline(1 << 16)) is not None
