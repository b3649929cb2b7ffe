"""What a notebook shows of a fitted model."""

from __future__ import annotations

from html import escape

import numpy as np

from ..support.words import phase_word
from . import results
from .record import Record


def phase_table(record: Record, order_by: object) -> str:
    import pandas as pd

    fit, index = record.fit, record.container.host_index
    runs = results.runs(fit.labels, fit.bounds)
    phases = range(fit.n_phases)
    rows = np.bincount(runs.phase, runs.rows, fit.n_phases)
    stays = np.bincount(runs.phase, minlength=fit.n_phases)
    names = [f"{phase} ({phase_word(phase, fit.n_phases, order_by)})" for phase in phases]
    columns = {
        "phase": names,
        "share of rows": [f"{share:.0%}" for share in rows / rows.sum()],
        "stays": stays,
        "mean stay, rows": (rows / np.maximum(stays, 1)).round().astype(int),
    }
    since = f"row {runs.start[-1]:,}" if index is None else str(index[runs.start[-1]]).removesuffix(" 00:00:00")
    lead = f"{len(fit.labels):,} rows. The last is in phase {names[runs.phase[-1]]}, since {since}."
    return f"<p>{escape(lead)}</p>{pd.DataFrame(columns).to_html(index=False)}"
