"""Output folders of earlier releases."""

from __future__ import annotations

import mmap
from pathlib import Path
from typing import Any

from .models import ADDED_PARAMETERS


def upgraded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with those that did not exist yet at the values that they then amounted to."""
    added = (
        ADDED_PARAMETERS | {"thin": None, "learned": None, "format": "csv", "concat": False}
        if "n_phases" in settings
        else {}
    )
    return settings | {name: value for name, value in added.items() if name not in settings}


def learned_of(record: dict[str, Any]) -> dict[str, Any]:
    """What the first reading of a stock showed. Earlier releases kept only a note on the zone."""
    was_utc = any(note.startswith("Read as UTC, the bars follow") for note in record["notes"])
    return record.get("learned") or {"naive_zone": "UTC" if was_utc else None}


_FIRST_LINES = {
    "summary.csv": b"name,status,error,rows,rows_dropped,columns,phases,switches,volatile_share,last_phase,"
    b"first_time,last_time,group,warnings,backend,folder,input\n",
    "links.csv": b"stock_a,stock_b,correlation,leader,lag_rows,p_adjusted\n",
    "volatile_share.csv": b"time,volatile_share,stocks\n",
}
_MARKS = {"index.html": b"<footer>Made by mphase_gpu", "phases.parquet": b"format_version"}


def looks_written_by_us(path: Path) -> bool:
    """The first release kept no checksums of the files that describe a whole folder."""
    if path.is_symlink() or not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if path.name in _MARKS:
            return content.rfind(_MARKS[path.name]) >= 0
        return content.readline() == _FIRST_LINES[path.name]
