"""Labels for new files, prepared as a saved model's own were."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..decoding.decode import for_every_row, row_count
from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.record import NOT_REFINED
from ..market.bars import Bars, Provenance
from ..market.checks import in_exchange_time, on_fitted_clock, warn_of_prices
from ..market.joint import as_fitted
from ..market.preparation import check_columns, decoder_input, is_evidence, prepare, prepared_as_before
from ..market.recipe import Recipe
from ..panel.panel import Panel
from ..reading.options import ReadOptions
from ..support.times import follows
from .inputs import list_files, with_partitions
from .reading import one_stock_of, sources_of


def _recipe(model: PhaseDecoder) -> Recipe:
    if preparation := record_of(model).preparation:
        return Recipe.from_dict(preparation)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            "This model was fitted on unnamed columns, so they cannot be found in a file. Fit on a DataFrame."
        )
    return Recipe(columns=list(model.feature_names_in_))


def _prepared(bars: Bars, recipe: Recipe) -> tuple[Panel, Recipe]:
    """A model that was fitted in Python has only the names of its columns to go by."""
    warn_of_prices(bars)
    if recipe.features:
        bars = on_fitted_clock(as_fitted(bars, recipe.features) if bars.series else bars, recipe.zone, recipe.learned)
        check_columns(bars, [recipe.features])
        ready = None if bars.sources[0].error else (prepared_as_before(bars, [recipe])[0], recipe)
    else:
        prepared = prepare(in_exchange_time(bars, recipe)[0], recipe)
        ready = (prepared.rows, replace(prepared.recipes[0], uses_spans=False)) if prepared else None
    if bars.sources[0].error or not ready:
        raise bars.sources[0].error or ValueError
    return ready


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
    recipe = with_partitions(_recipe(model), inputs)
    files = list_files(inputs, nested=recipe.concat)
    if len(files) > 1 and not (recipe.joint or recipe.concat):
        raise ValueError(f"This model is of one series, and {len(files)} files were given. Give one.")
    recipe = replace(recipe, reading=recipe.reading.overridden_by(reading))
    bars = one_stock_of(sources_of(files, recipe), Provenance("", symbol=symbol), recipe)
    every_row, recipe = _prepared(bars, recipe)
    is_live = is_evidence(every_row, [recipe])
    names = recipe.features or []
    source = bars.sources[0]
    if not is_live.any():
        raise ValueError("No row is left to label. A daily file needs the day before its first return.")
    live = every_row.select(is_live)
    rows = pd.DataFrame(decoder_input(live, [recipe]), live.times(0), names)
    resume = follows(record_of(model).container.host_index, rows.index) if resume is None else resume
    probabilities = model.stream(resume=resume).update(rows) if online else model.predict_proba(rows, resume=resume)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they have just been given
        labels = (model.predict_online if online else model.predict)(rows, resume=resume)
    counted = row_count(source, len(is_live), int((labels < 0).sum()), names, bool(recipe.resample or source.traded))
    notes = [*source.notes, *source.warnings, counted]
    if resume:
        notes.append("These rows go on from the last fitted one; --no-resume starts afresh.")
    if not record_of(model).preparation:
        notes.append("The model was fitted in Python, so any preparation of its columns is not known here.")
    sources = for_every_row(every_row, is_live, {"row": np.arange(len(rows))})["row"]
    return labels.iloc[sources].set_axis(every_row.times(0)), probabilities.iloc[sources], notes


def is_prediction(path: Path) -> bool:
    """Whether a file has the very columns that predicting writes."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return re.fullmatch(rb"time,phase(,probability_\d+)+\n", file.readline(1 << 16)) is not None
