"""Where a store's files lie: in a folder, or for a pickle in memory."""

from __future__ import annotations

import os
import re
import secrets
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import pyarrow as pa

from ..support.files import PARTIAL, UncachedWriter, atomic_write
from .arrays import ArrayFile, Label, as_table
from .paging import read_on_demand

STORE = ".store"
MANIFEST = "manifest.json"
_OURS = re.compile(rf"[a-z]+-[0-9a-f]{{16}}\.arrow|{re.escape(PARTIAL)}[0-9a-f]{{16}}")


class Shelf(Protocol):
    def has(self, name: str) -> bool: ...

    def get(self, name: str) -> pa.Buffer:
        """Raises FileNotFoundError. The buffer stays good when the file is deleted."""

    def put(self, name: str, table: pa.RecordBatch) -> None: ...

    def syncing_meanwhile(self, is_read_soon: bool) -> AbstractContextManager[Shelf]:
        """A shelf whose ``put`` does not wait for the disk. The end of the block does."""

    def swap_manifest(self, content: bytes) -> None: ...


def _write_table(sink: pa.NativeFile, table: pa.RecordBatch) -> None:
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_batch(table)


def put_arrays(shelf: Shelf, kind: str, arrays: Mapping[str, np.ndarray], facts: Any = None) -> ArrayFile:
    """Under a name that no file has had, since none is ever changed."""
    name = f"{kind}-{secrets.token_hex(8)}.arrow"
    table, checksum = as_table(arrays, facts)
    shelf.put(name, table)
    content = shelf.get(name)
    return ArrayFile(Label(name, content.size, checksum), content, str(shelf))


def _sync_and_close(file: BinaryIO) -> None:
    with file:
        os.fsync(file.fileno())


class FolderShelf:
    def __init__(
        self, folder: Path, sync: Callable[[BinaryIO], object] = _sync_and_close, is_read_soon: bool = True
    ) -> None:
        self.folder, self._sync, self._is_read_soon = folder, sync, is_read_soon
        self.path = folder / STORE

    def __str__(self) -> str:
        return str(self.path)

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def get(self, name: str) -> pa.Buffer:
        if name == MANIFEST:
            return pa.py_buffer((self.path / name).read_bytes())
        with pa.memory_map(os.fsencode(self.path / name)) as file:
            read_on_demand(content := file.read_buffer())
        return content

    def put(self, name: str, table: pa.RecordBatch) -> None:
        self.path.mkdir(exist_ok=True)
        path = self.path / name
        with ExitStack() as on_error:
            file = on_error.enter_context(path.open("wb") if self._is_read_soon else UncachedWriter(path))
            _write_table(file, table)
            file.flush()
            on_error.pop_all()
        self._sync(file)

    @contextmanager
    def syncing_meanwhile(self, is_read_soon: bool) -> Iterator[Shelf]:
        syncs = []
        with ThreadPoolExecutor() as pool:
            yield FolderShelf(self.folder, lambda file: syncs.append(pool.submit(_sync_and_close, file)), is_read_soon)
        for sync in syncs:
            sync.result()

    def swap_manifest(self, content: bytes) -> None:
        self.path.mkdir(exist_ok=True)
        self._sync_names()
        with atomic_write(self.path / MANIFEST) as file:
            file.write(content)
        self._sync_names()

    def _sync_names(self) -> None:
        """Flush the folder's names to disk.

        After a power cut, the manifest must not name a file that the folder has lost.
        """
        with suppress(OSError):  # Windows opens no folder
            handle = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)

    def keep_only(self, names: Collection[str]) -> None:
        """Delete all but ``names`` among the files that a store writes."""
        for path in self.path.glob("*"):
            if _OURS.fullmatch(path.name) and path.name not in names:
                with suppress(OSError):  # Windows keeps a file that a reader has mapped, until a later run
                    path.unlink()


class MemoryShelf:
    def __init__(self, files: dict[str, bytes]) -> None:
        self.files = files

    def __str__(self) -> str:
        return "this pickle"

    def has(self, name: str) -> bool:
        return name in self.files

    def get(self, name: str) -> pa.Buffer:
        if name not in self.files:
            raise FileNotFoundError(name)
        return pa.py_buffer(self.files[name])

    def put(self, name: str, table: pa.RecordBatch) -> None:
        _write_table(sink := pa.BufferOutputStream(), table)
        self.files[name] = sink.getvalue().to_pybytes()

    def syncing_meanwhile(self, is_read_soon: bool) -> AbstractContextManager[Shelf]:
        return nullcontext(self)

    def swap_manifest(self, content: bytes) -> None:
        self.files[MANIFEST] = content
