"""Data that comes a file a day."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .cells.dates import DATE_IN_NAME
from .containers.formats import is_table_file, stem

_PERIOD = re.compile(r"(?<![^\W_])(?:19|20)\d\d(?:[-_.]?(?:[01]\d|Q[1-4]))?(?![^\W_])")
_PART_OF_A_DATE = re.compile(r"(?i)\d\d?|q[1-4]|data|part[-_.\w]*|(year|month|day|date)=.*")


def files_below(folder: Path) -> list[Path]:
    """In nested folders too, but not in hidden ones or in mphase's own output."""
    found = []
    for path in sorted(folder.iterdir()):
        if (
            path.is_dir()
            and not path.is_symlink()
            and not path.name.startswith(".")
            and not (path / "run.json").exists()
        ):
            found += files_below(path)
        elif is_table_file(path):
            found.append(path)
    return found


def symbol_of(path: Path) -> str:
    """For a file that names none: its own name less any date, or else that of the nearest folder that is no date."""
    for name in (stem(path), *reversed(path.absolute().parent.parts[1:])):
        rest = re.sub(r"[-_. ]{2,}", "_", _PERIOD.sub("", DATE_IN_NAME.sub("", name))).strip("-_. ")
        if rest and not _PART_OF_A_DATE.fullmatch(rest) and not rest.endswith("="):
            return rest.rpartition("=")[2]
    return stem(path)


def concat_hint(files: Sequence[Path]) -> list[str]:
    dated = Counter(symbol_of(path) for path in files if DATE_IN_NAME.search(path.name))
    return [
        f"{count:,} files look like the days of one series ({name}), and each was decoded alone. --concat joins them."
        for name, count in dated.most_common(1)
        if count > 1
    ]
