"""A model whose rows' times, labels and probabilities are not in its own file, but in a Parquet table beside it."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from .schema import Entries

_BESIDE = "rows.beside"


class RowsMissingError(ValueError):
    pass


def without_rows(entries: Entries, table: str) -> Entries:
    moved = {"index.0.values", "rows.labels"} | (
        {"rows.probabilities"} if entries["rows.probabilities"] is not None else set()
    )
    kept = {name: value for name, value in entries.items() if name not in moved}
    return kept | {_BESIDE: [table, len(entries["rows.labels"]), entries["index.0.values"].dtype.str]}


def with_rows(entries: Entries, path: str | os.PathLike[str]) -> Entries:
    if _BESIDE not in entries:
        return entries
    from pyarrow import parquet

    name, n_rows, kind = entries[_BESIDE]
    if not (beside := Path(path).with_name(name)).exists():
        raise RowsMissingError(
            f"{path} keeps its labels in {name}, which is not beside it. Copy both, or save it whole: "
            "mphase_gpu.load(...).save(...) where both are."
        )
    with beside.open("rb") as file:
        times, labels, *shares = (
            column.to_numpy()[:n_rows] for column in parquet.ParquetFile(file).read(use_threads=False).columns
        )
    probabilities = np.nan_to_num(np.array(shares), nan=1 / len(shares))
    return {
        "index.0.values": times.astype(kind, copy=False),
        "rows.labels": labels,
        "rows.probabilities": probabilities,
    } | entries
