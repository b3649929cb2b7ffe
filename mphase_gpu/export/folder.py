"""The output folder: its names, the records of which files are ours, and writes that leave nothing half done."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

from ..support.files import PARTIAL, atomic_write, partial_path
from ..support.version import __version__
from ..upgrades.folders import looks_written_by_us, upgraded_settings
from .drafts import Draft
from .ownership import SET_ASIDE, checksum, is_as_written, set_aside
from .result_file import ResultFile

VERSION = 1
RECORD = "result.json"
REPLACED = "replaced"
PAGE = "report.html"
# A result waits in one of these while its successor moves in, so that a kill in between loses neither.
_TO_KEEP, _TO_DROP = ".outgoing-kept", ".outgoing"
RUN = "run.json"
RUN_FILES = (RUN, "summary.csv", "index.html", "links.csv", "phases.parquet", "volatile_share.csv")
_RUN_LOCK = threading.RLock()
_DEVICES = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"  # no folder can have these names on Windows


def folder_names(names: Sequence[str], identities: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """Each name itself where that is safe and unique, on any file system; else a safe form with a hash."""
    counts = Counter(name.casefold() for name in (*names, *taken))
    folders = []
    for name, identity in zip(names, identities, strict=True):
        safe = re.sub(r"[^\w.^= -]", "_", name).strip(". ").encode()[:80].decode(errors="ignore")
        reserved = safe.casefold() in (*RUN_FILES, REPLACED, SET_ASIDE, "") or re.fullmatch(_DEVICES, safe)
        if safe != name or reserved or counts[name.casefold()] > 1:
            safe += "~" + hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:10]
        folders.append(safe)
    return folders


def read_record(path: Path) -> dict[str, Any] | None:
    """The record in a file, or None for anything that is not a record of ours."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if version > VERSION:
        raise ValueError(f"{path} is in format version {version}, newer than this release reads. Upgrade mphase_gpu.")
    known = isinstance(content.get("settings"), dict)
    return content | {"settings": upgraded_settings(content["settings"])} if known else None


def read_result(folder: Path) -> ResultFile | None:
    """The record of the result in a stock's folder, if it holds one."""
    return cast("ResultFile | None", read_record(folder / RECORD))


def _json(content: dict[str, Any]) -> bytes:
    return json.dumps({"format_version": VERSION, **content}, indent=1).encode()


def _discard(partial: Path) -> None:
    """A cluster's worker can outlive the command. Moved first, its draft cannot be published with files missing."""
    with suppress(OSError):
        moved = partial.rename(partial_path(partial.parent))
        shutil.rmtree(moved, ignore_errors=True) if moved.is_dir() else moved.unlink()


@dataclass(frozen=True)
class Folder:
    path: Path
    settings: dict[str, Any]  # all that a result depends on, besides its input

    @property
    def format(self) -> str:
        return self.settings["format"]

    @contextmanager
    def opened(self) -> Iterator[list[str]]:
        """Open the folder for one run, which holds the lock and may replace what is there.

        Yields what was set aside.
        """
        earlier = read_record(self.path / RUN)
        taken = [self.path / name for name in RUN_FILES if os.path.lexists(self.path / name)]
        moved = [set_aside(path, self.path) for path in taken] if earlier is None else []
        if earlier and "checksums" not in earlier:
            ours = [path for path in taken if path.name != RUN and looks_written_by_us(path)]
            earlier["checksums"] = {path.name: [checksum(path)] for path in ours}
        self._write_run(earlier["checksums"] if earlier else {})
        try:
            moved += self._settle_all()
            yield moved
        finally:
            for partial in list(self.path.glob(PARTIAL + "[0-9a-f]" * 16)):
                _discard(partial)
            with suppress(OSError):  # Ctrl-C stops a worker wherever it is
                moved += self._settle_all()

    def _write_run(self, checksums: dict[str, list[int | None]]) -> None:
        self.remember(settings=self.settings, checksums=dict(sorted(checksums.items())))

    def remembered(self) -> dict[str, Any]:
        return read_record(self.path / RUN) or {}

    def remember(self, **parts: Any) -> None:
        """Keep these in run.json. None removes one."""
        with _RUN_LOCK:
            known = self.remembered()
            if (content := {name: part for name, part in (known | parts).items() if part is not None}) != known:
                with atomic_write(self.path / RUN, sync=not known.get("store")) as file:
                    file.write(_json(content))

    def put(self, name: str, draft: Path | None) -> list[str]:
        """Make ``draft`` one of the files that describe the whole folder; None removes that file."""
        target = self.path / name
        with _RUN_LOCK:
            checksums = self.remembered().get("checksums", {})
            known = checksums.pop(name, [])
            foreign = os.path.lexists(target) and checksum(target) not in known
            moved = [set_aside(target, self.path)] if foreign else []
            if draft:
                # Both versions are listed meanwhile, so that a kill leaves neither looking like a user's.
                self._write_run(checksums | {name: [*known, new := checksum(draft)]})
                draft.replace(target)
                self._write_run(checksums | {name: [new]})
            elif known:
                target.unlink(missing_ok=True)
                self._write_run(checksums)
        return moved

    def write(self, name: str, content: bytes | Callable[[BinaryIO], object]) -> list[str]:
        with atomic_write(draft := partial_path(self.path), sync=False) as file:
            content(file) if callable(content) else file.write(content)
        return self.put(name, draft)

    def is_as_written(self, names: Iterable[str]) -> bool:
        """Whether these files, which describe the whole folder, are as we wrote them."""
        checksums = self.remembered().get("checksums", {})
        return all(checksum(self.path / name) in checksums.get(name, []) for name in names)

    def is_in_the_way(self, name: str) -> bool:
        """Whether something that is no result has a stock's name."""
        return os.path.lexists(self.path / name) and not (self.path / name / RECORD).exists()

    def intact_files(self, name: str, record: ResultFile) -> set[str]:
        """The files of a stock that are as its record lists them. Only one that is newer than the record is read."""
        written = (self.path / name / RECORD).stat().st_mtime_ns
        intact = set()
        for file, size in record["files"].items():
            with suppress(OSError):
                facts = (path := self.path / name / file).stat()
                if facts.st_size == size and (facts.st_mtime_ns <= written or is_as_written(path, record)):
                    intact.add(file)
        return intact

    def publish(self, name: str, draft: Draft, record: ResultFile, keep: bool) -> list[str]:
        """Put a finished folder in place. With ``keep``, the result that was there goes to ``replaced``."""
        sizes, checksums = (dict(sorted(each.items())) for each in (draft.sizes, draft.checksums))
        made = {"written_by": __version__, "settings": self.settings, "files": sizes, "checksums": checksums}
        draft.write(RECORD, _json({**record, **made}))

        def is_ours(path: Path, old: ResultFile) -> bool:
            if keep:
                return path.name in old["files"]
            return path.name in draft.shared or is_as_written(path, old) or draft.holds_all_of(path)

        target = self.path / name
        outgoing = self.path / f"{_TO_KEEP if keep else _TO_DROP}+{name}"
        moved = self._clear(target, is_ours)
        if target.exists():
            target.rename(outgoing)
        draft.path.rename(target)
        return moved + self.settle(name)

    def settle(self, name: str) -> list[str]:
        """Finish or undo the publishing of a stock, wherever it was cut off."""
        target = self.path / name
        moved = []
        for fate in (_TO_KEEP, _TO_DROP):
            if not (outgoing := self.path / f"{fate}+{name}").exists():
                continue
            if target.exists():
                moved += self._retire(outgoing)
            else:
                outgoing.rename(target)
        return moved

    def _settle_all(self) -> list[str]:
        names = {path.name.split("+", 1)[1] for fate in (_TO_KEEP, _TO_DROP) for path in self.path.glob(f"{fate}+*")}
        return [sentence for name in sorted(names) for sentence in self.settle(name)]

    def _retire(self, outgoing: Path) -> list[str]:
        fate, name = outgoing.name.split("+", 1)
        if fate == _TO_DROP:
            _discard(outgoing)
            return []
        kept = self.path / REPLACED / name
        moved = []
        if os.path.lexists(kept.parent) and (kept.parent.is_symlink() or not kept.parent.is_dir()):
            moved.append(set_aside(kept.parent, self.path))
        kept.parent.mkdir(exist_ok=True)
        moved += self._clear(kept, is_as_written)
        if kept.exists():
            kept.rename(partial_path(self.path))
        outgoing.rename(kept)
        return moved

    def _clear(self, folder: Path, is_ours: Callable[[Path, ResultFile], bool]) -> list[str]:
        """Set aside all in a stock's folder that is not ours, or the whole of it."""
        if not os.path.lexists(folder):
            return []
        record = None if folder.is_symlink() else read_result(folder)
        if record is None or "files" not in record:
            return [set_aside(folder, self.path)]
        foreign = [path for path in sorted(folder.iterdir()) if path.name != RECORD and not is_ours(path, record)]
        return [set_aside(path, self.path, folder.name) for path in foreign]
