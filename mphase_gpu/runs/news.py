"""Announcing each change of phase exactly once, however a run ends.

Updates are numbered, and a stock's record keeps its changes under the number of the run that found them. A mark in
the folder says from which number on they are still untold. It goes only after they have been told.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..market.history import History
from ..support.files import atomic_write
from .output.tables import as_values

_MARK = ".update-unfinished"


@dataclass(frozen=True)
class Untold:
    run: int = 0  # the number of this run, which it shares with killed ones before it
    held: dict[str, int] = field(default_factory=dict)  # stocks that failed halfway, and in which run

    @classmethod
    def begin(cls, folder: Path, records: dict[str, dict[str, Any]]) -> Untold:
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads((folder / _MARK).read_bytes()))
        untold = cls(1 + max((record.get("update", {}).get("run", 0) for record in records.values()), default=0))
        untold.write(folder)
        return untold

    def write(self, folder: Path) -> None:
        with atomic_write(folder / _MARK) as file:
            file.write(json.dumps(asdict(self)).encode())

    def end(self, folder: Path, unsettled: list[str]) -> None:
        if unsettled:
            Untold(self.run + 1, {name: self.held.get(name, self.run) for name in unsettled}).write(folder)
        else:
            (folder / _MARK).unlink(missing_ok=True)

    def of(self, name: str, record: dict[str, Any]) -> dict[str, Any] | None:
        """A stock's last update, if it is untold."""
        update = record.get("update")
        return update if update and update.get("run", -1) >= self.held.get(name, self.run) else None

    def with_earlier(self, name: str, record: dict[str, Any], update: dict[str, Any]) -> dict[str, Any]:
        earlier = self.of(name, record) or {}
        lists = {part: earlier.get(part, []) + update[part] for part in ("changes", "notes", "warnings")}
        return update | lists | {"run": self.run, "rows": earlier.get("rows", 0) + update["rows"]}


def changes(before: History, after: History, last_times: np.ndarray, is_relabelled: bool) -> list[dict[str, Any]]:
    """Each change of phase since the last row of ``before``. ``last_times`` has the texts of at least those rows."""
    later = after.times.searchsorted(before.times[-1], "left" if is_relabelled else "right")
    rows = later + np.flatnonzero(after.phases[later:] >= 0)
    phases = np.append(before.runs.phase[-1], after.phases[rows])
    return [
        {
            "time": as_values(last_times[[rows[turn] - len(after.times)]])[0],
            "from_phase": int(phases[turn]),
            "to_phase": int(phases[turn + 1]),
            "probability": round(float(after.probabilities[phases[turn + 1], rows[turn] - len(after.times)]), 4),
        }
        for turn in np.flatnonzero(np.diff(phases))
    ]
