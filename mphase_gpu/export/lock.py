"""One run at a time in a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_CAN_LOCK_FOLDERS = os.name == "posix"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            if _CAN_LOCK_FOLDERS:
                import fcntl

                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            else:
                from filelock import FileLock

                stack.enter_context(FileLock(folder / ".mphase-lock", timeout=0))
        except (BlockingIOError, TimeoutError):
            raise FileExistsError(f"Another run is writing to {folder}. Wait for it to end.") from None
        except (OSError, NotImplementedError):
            pass  # some network file systems have no locks
        yield
