"""Data that comes in many files: a file a day, or the parts of a store."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .cells.dates import DATE_IN_NAME, SHORT_DATE, readings
from .containers.formats import is_table_file, stem
from .options import ReadOptions
from .partitions import other_keys, symbol_key

_PERIOD = re.compile(r"(?<![^\W_])(?:19|20)\d\d(?:[-_.]?(?:[01]\d|Q[1-4]))?(?![^\W_])")
_NO_NAME = re.compile(r"(?i)\d\d?|0+\d?|q[1-4]|data(_\d+)?|part[-_.\w]*|[-\da-f]{32,}[-_.\w]*|.*=.*")


def files_below(folder: Path) -> list[Path]:
    """The tables in a folder and its nested ones, but not in hidden ones or in mphase's own output."""
    if (folder / "_delta_log").is_dir():
        raise ValueError(f"{folder} is a Delta table, whose files hold deleted rows too. Export it as Parquet first.")
    files = []
    for path in sorted(folder.iterdir()):
        if (
            path.is_dir()
            and not path.is_symlink()
            and not path.name.startswith((".", "_temporary"))
            and not (path / "run.json").exists()
        ):
            files += files_below(path)
        elif is_table_file(path):
            files.append(path)
    return files


def symbol_of(path: Path, day: pd.Timestamp | None = None) -> str:
    """The symbol of a file that names none: a key of its folders, its name less any date, or the nearest folder's.

    Six digits may be a ticker, so they count as a date only where they spell the ``day`` of the file's rows.
    """
    if keys := [key for key in (*other_keys(path), symbol_key(path)) if key]:
        return keys[-1]
    spellings = [day.strftime(form) for form in ("%y%m%d", "%d%m%y", "%m%d%y")] if day else []
    for name in (stem(path), *reversed(path.absolute().parent.parts[1:])):
        rest = SHORT_DATE.sub(lambda match: "" if match[0] in spellings else match[0], DATE_IN_NAME.sub("", name))
        rest = re.sub(r"[-_. ]{2,}", "_", _PERIOD.sub("", rest)).strip("-_. ")
        if rest and not _NO_NAME.fullmatch(rest) and not _NO_NAME.fullmatch(name):
            return rest.removesuffix(".parquet")
    return stem(path)


def with_name_order(paths: Sequence[Path], options: ReadOptions) -> ReadOptions:
    """Where six digits in each name are dates in one order only, as a month of files shows."""
    dates = [SHORT_DATE.findall(path.name) for path in paths]
    if options.date_order or not all(len(each) == 1 for each in dates):
        return options
    days, *others = readings(texts := [each[0] for each in dates], None)
    order = None
    if not others and not np.isnat(days).any():
        order = next((each for each in ("ymd", "dmy", "mdy") if np.array_equal(readings(texts, each)[0], days)), None)
    return replace(options, date_order=order)


def concat_hint(files: Sequence[Path]) -> list[str]:
    dated = Counter(symbol_of(path) for path in files if DATE_IN_NAME.search(path.name))
    return [
        f"{count:,} files look like the days of one series ({name}), and each was decoded alone. --concat joins them."
        for name, count in dated.most_common(1)
        if count > 1
    ]
