"""``Store``: reads the state that the manifest names, and commits the next one by swapping the manifest."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from ..decoding.shard import Shard, Update
from ..decoding.state import State, Tested, Trouble
from ..panel.panel import Panel
from ..upgrades.folders import upgraded_settings
from .arrays import ArrayFile, Label, damaged
from .parts import (
    panel_arrays,
    read_models,
    read_panel,
    read_regime,
    read_segment,
    read_shard,
    write_models,
    write_present,
    write_regime,
    write_segment,
)
from .shelves import MANIFEST, Shelf, put_arrays

VERSION = 1


class ShardFiles(NamedTuple):
    present: Label
    models: Label
    segments: tuple[Label, ...]

    @classmethod
    def from_json(cls, saved: list[Any]) -> ShardFiles:
        return cls(Label(*saved[0]), Label(*saved[1]), tuple(Label(*each) for each in saved[2]))


class Store:
    """Reads and commits states.

    It remembers which files hold what it has read or written, so that only what is new is written.
    """

    def __init__(self, shelf: Shelf) -> None:
        self.shelf = shelf
        self._files = WeakKeyDictionary[Shard, ShardFiles]()
        self._others: dict[str, tuple[object, Label]] = {}  # the parts that are no shard, each with its file
        self._last: tuple[bytes, State] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.shelf,)

    def _file(self, label: Label) -> ArrayFile:
        return ArrayFile(label, self.shelf.get(label.name), self.shelf)

    def _has(self, file: ArrayFile | None) -> bool:
        return file is not None and self.shelf.has(file.label.name)

    def files_of(self, shard: Shard) -> ShardFiles:
        return self._files[shard]

    def shard(self, files: ShardFiles) -> Shard:
        segments = [read_segment(self._file(label)) for label in files.segments]
        shard = read_shard(self._file(files.present), read_models(self._file(files.models)), segments)
        self._files[shard] = files
        return shard

    def adopt(self, shard: Shard, files: ShardFiles) -> None:
        """Remember the files of a shard that a worker has written."""
        self._files[shard] = files

    def kept(
        self, shard: Shard, complete: Callable[[Shard], Shard] = lambda shard: shard, is_read_soon: bool = True
    ) -> Shard:
        """The same shard, once its files are written, and with its rows in those and not in memory.

        ``complete`` adds what follows from the rows, while the disk takes them.
        """
        if shard in self._files:
            return shard
        with self.shelf.syncing_meanwhile(is_read_soon) as shelf:
            segments = [
                segment if self._has(segment.file) else read_segment(write_segment(shelf, segment))
                for segment in shard.rows.segments
            ]
            shard = complete(shard)
            models = shard.models
            models = models if self._has(models.file) else read_models(write_models(shelf, models.each))
            present = write_present(shelf, shard)
        shard = read_shard(present, models, segments)
        self._files[shard] = ShardFiles(present.label, models.file.label, tuple(each.file.label for each in segments))
        return shard

    def _write_waiting(self, waiting: dict[str, Panel]) -> Label:
        arrays = {
            name: values
            for at, bars in enumerate(waiting.values())
            for name, values in panel_arrays(bars, f"{at}.").items()
        }
        return put_arrays(
            self.shelf, "waiting", arrays, {folder: bars.clock.zone for folder, bars in waiting.items()}
        ).label

    def _write_links(self, links: Tested) -> Label:
        table = pa.Table.from_pandas(links.edges, preserve_index=False)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return put_arrays(self.shelf, "links", {"edges": np.frombuffer(sink.getvalue(), np.uint8)}, links.digest).label

    def _other(self, name: str, value: Any, write: Callable[[Any], Label]) -> Label | None:
        if not value:
            return None
        if self._others.get(name, (None,))[0] is not value or not self.shelf.has(self._others[name][1].name):
            self._others[name] = value, write(value)
        return self._others[name][1]

    def commit(self, state: State) -> State:
        """Write the state, all or nothing."""
        state = replace(state, shards=list(map(self.kept, state.shards)))
        content = {
            "settings": state.settings,
            "shards": [self._files[shard] for shard in state.shards],
            "waiting": self._other("waiting", state.waiting, self._write_waiting),
            "links": self._other("links", state.links, self._write_links),
            "regime": self._other("regime", state.regime, lambda regime: write_regime(self.shelf, regime).label),
            "regime_fit": self._other(
                "regime_fit",
                state.regime and state.regime.models,
                lambda models: write_models(self.shelf, models.each).label,
            ),
            "untold_regime": state.untold_regime,
            "troubles": state.troubles,
            "untold": state.untold,
        }
        text = json.dumps(content, default=vars)
        manifest = f'{{"version": {VERSION}, "checksum": {zlib.crc32(text.encode())}, "content": {text}}}'.encode()
        if not self._last or manifest != self._last[0]:
            self.shelf.swap_manifest(manifest)
        self._last = manifest, state
        return state

    def _content(self, manifest: bytes) -> dict[str, Any]:
        try:
            whole = json.loads(manifest)
            version = int(whole["version"])
            is_whole = zlib.crc32(json.dumps(whole["content"]).encode()) == whole["checksum"]
        except (ValueError, LookupError, TypeError):
            version, is_whole = VERSION, False
        if version > VERSION:
            raise ValueError(
                f"The store in {self.shelf} is of version {version}, newer than this release reads. Upgrade mphase_gpu."
            )
        if not is_whole:
            raise damaged(self.shelf, f"{MANIFEST} is not as it was written")
        return whole["content"]

    def _state(self, content: dict[str, Any]) -> State:
        known = {files: shard for shard, files in self._files.items()}
        shards = [known.get(files) or self.shard(files) for files in map(ShardFiles.from_json, content["shards"])]
        waiting = dict[str, Panel]()
        links = None
        if content["waiting"]:
            file = self._file(Label(*content["waiting"]))
            waiting = {folder: read_panel(file, zone, f"{at}.") for at, (folder, zone) in enumerate(file.facts.items())}
            self._others["waiting"] = waiting, file.label
        if content["links"]:
            file = self._file(Label(*content["links"]))
            links = Tested(pa.ipc.open_stream(pa.py_buffer(file["edges"])).read_pandas(), file.facts)
            self._others["links"] = links, file.label
        regime = None
        if content["regime"]:
            file, fit = (self._file(Label(*content[part])) for part in ("regime", "regime_fit"))
            regime = read_regime(file, read_models(fit))
            self._others |= {"regime": (regime, file.label), "regime_fit": (regime.models, fit.label)}
        troubles = {folder: Trouble(**trouble) for folder, trouble in content["troubles"].items()}
        untold = {folder: Update(**update) for folder, update in content["untold"].items()}
        return State(
            upgraded_settings(content["settings"]),
            shards,
            troubles,
            waiting,
            untold,
            links,
            regime,
            content["untold_regime"],
        )

    def read(self) -> State:
        """Read the state. All its files are mapped at once, so the state stays whole when another run goes on."""
        manifest = self.shelf.get(MANIFEST).to_pybytes()
        while not self._last or manifest != self._last[0]:
            try:
                self._last = manifest, self._state(self._content(manifest))
            except FileNotFoundError as error:
                # Another run may have swapped the manifest meanwhile, and cleared the old files away.
                if manifest == (manifest := self.shelf.get(MANIFEST).to_pybytes()):
                    raise damaged(self.shelf, f"a file is missing ({error})") from None
        return self._last[1]

    def names_in_use(self) -> Iterator[str]:
        """The names of the files of the state that was last read or committed."""
        content = self._content(self._last[0]) if self._last else {"shards": []}
        for files in map(ShardFiles.from_json, content["shards"]):
            yield from (label.name for label in (files.present, files.models, *files.segments))
        yield from (content[part][0] for part in ("waiting", "links", "regime", "regime_fit") if content.get(part))


class Parcel:
    """A shard on its way to or from a worker. One that is in a store travels as the names of its files."""

    def __init__(self, shard: Shard, store: Store | None) -> None:
        self.shard = store.kept(shard) if store else shard
        self._store = store

    def __reduce__(self) -> tuple[Any, ...]:
        if self._store is None:
            return Parcel, (self.shard, None)
        return _parcel_of, (self._store, self._store.files_of(self.shard))

    def unpacked(self, store: Store | None) -> Shard:
        if store and self._store:
            store.adopt(self.shard, self._store.files_of(self.shard))
        return self.shard


def _parcel_of(store: Store, files: ShardFiles) -> Parcel:
    return Parcel(store.shard(files), store)
