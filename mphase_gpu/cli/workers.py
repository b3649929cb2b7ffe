"""Gets workers ready before the heavy imports, where a command is likely to want them."""

from __future__ import annotations

import os
from pathlib import Path

from ..support.startup import start_fork_server

_FEW_FILES = 4


def ready_workers(inputs: list[Path], workers: int | None, scheduler: str | None = None) -> None:
    is_likely = workers > 1 if workers else len(inputs) > _FEW_FILES or any(map(os.path.isdir, inputs))
    if is_likely and not scheduler:
        start_fork_server("mphase_gpu.runs.preload")
