"""Making sure that a cluster's workers can do the work, and saying so when a run waits for them.

What runs on the cluster here is defined inside functions, so that it is sent whole: a process that lacks this
package could not import it.
"""

from __future__ import annotations

import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..support.files import partial_path
from ..support.version import __version__
from ..support.words import listed

_LOOK_EVERY = 2.0  # seconds, as are the next three
_PATIENCE = 8.0
_SILENT = 12.0
_REPEAT_EVERY = 60.0


def check_cluster(client: Any, inputs: Sequence[Path] = (), out: Path | None = None) -> None:
    """Waits for a first worker. Each must have this version of the package, and see the same files."""
    from distributed.comm import CommClosedError

    sizes = {str(path): path.stat().st_size for path in inputs}
    token = out and partial_path(out)
    version = __version__
    token_name = token and str(token)

    def fault(sees_files: bool) -> str:
        import os

        try:
            import mphase_gpu
        except Exception as error:
            return f"cannot import mphase_gpu ({error}). Install it there"
        if mphase_gpu.__version__ != version:
            return f"has mphase_gpu {mphase_gpu.__version__}, and this is {version}. Install the same version"
        for path, size in sizes.items() if sees_files else ():
            if not os.access(path, os.R_OK) or os.path.getsize(path) != size:
                return f"does not see the input {path}. Share the inputs under the same path"
        if (
            sees_files
            and token_name
            and not (os.path.exists(token_name) and os.access(os.path.dirname(token_name), os.W_OK))
        ):
            return f"cannot see or write to the output folder {os.path.dirname(token_name)}. Share it under that path"
        return ""

    if problem := client.run_on_scheduler(fault, False):
        raise RuntimeError(f"The Dask scheduler {problem}.")
    try:
        if token:
            token.touch()
        while True:
            answers = client.run(fault, True, on_error="return")
            # A worker that left while it was asked is no fault of the cluster's.
            troubles = {at: answer for at, answer in answers.items() if not isinstance(answer, CommClosedError)}
            if any(isinstance(trouble, str) for trouble in troubles.values()):
                troubles = {at: cause for at, cause in troubles.items() if isinstance(cause, str)}
            if troubles := {
                at: reason if isinstance(reason, str) else f"could not be checked: {reason!r}"
                for at, reason in troubles.items()
            }:
                break
            time.sleep(0.2)
    finally:
        if token:
            token.unlink(missing_ok=True)
    if problems := {worker: problem for worker, problem in troubles.items() if problem}:
        problem = next(iter(problems.values()))
        raise RuntimeError(
            f"The Dask worker at {listed([at for at in problems if problems[at] == problem], 3)} {problem}."
        )


def _hold_up(client: Any) -> str:
    def states(dask_scheduler: Any) -> list[tuple[str, float]]:
        import time

        return [(worker.status.name, time.time() - worker.last_seen) for worker in dask_scheduler.workers.values()]

    try:
        workers = client.sync(client.run_on_scheduler, states, callback_timeout=_PATIENCE)
    except Exception:  # a lost connection fails in many ways
        return "the Dask scheduler, which does not answer"
    if not workers:
        return "workers: the Dask cluster has none. Start one with `dask worker`"
    if any(status == "running" and silence < _SILENT for status, silence in workers):
        return ""
    if any(status == "paused" for status, _ in workers):
        return "workers: the Dask cluster's are paused for lack of memory. Start them with --memory-limit 0"
    return "workers: the Dask cluster's do not answer"


@contextmanager
def watching(client: Any) -> Iterator[None]:
    """Warns while no worker can work. It goes on waiting, since a cluster may be about to grow."""
    ended = threading.Event()

    def watch() -> None:
        since = time.monotonic()
        due = _PATIENCE
        while not ended.wait(_LOOK_EVERY):
            if not (cause := _hold_up(client)):
                since = time.monotonic()
                due = _PATIENCE
            elif (waited := time.monotonic() - since) > due and not ended.is_set():
                warnings.warn(f"Waiting for {cause} ({waited:.0f} s so far).", RuntimeWarning, stacklevel=1)
                due = waited + _REPEAT_EVERY

    threading.Thread(target=watch, daemon=True, name="mphase-watch").start()
    try:
        yield
    finally:
        ended.set()
