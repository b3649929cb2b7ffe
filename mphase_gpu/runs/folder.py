"""The output folder: its names, its format version, and writes that leave nothing half done."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..support.files import PARTIAL, atomic_write, partial_path
from ..upgrades.folders import upgraded_settings

VERSION = 1
RECORD = "result.json"
REPLACED = "replaced"
_RUN = "run.json"
RUN_FILES = (_RUN, "summary.csv", "index.html", "links.csv", "phases.parquet", "volatile_share.csv")
_DEVICES = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"  # no folder can have these names on Windows


def folder_names(names: Sequence[str], identities: Sequence[str]) -> list[str]:
    """Each name itself where that is safe and unique, on any file system; else a safe form with a hash."""
    counts = Counter(name.casefold() for name in names)
    folders = []
    for name, identity in zip(names, identities, strict=True):
        safe = re.sub(r"[^\w.^= -]", "_", name).strip(". ").encode()[:80].decode(errors="ignore")
        reserved = safe.casefold() in (*RUN_FILES, REPLACED, "") or re.fullmatch(_DEVICES, safe)
        if safe != name or reserved or counts[name.casefold()] > 1:
            safe += "~" + hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:10]
        folders.append(safe)
    return folders


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if version > VERSION:
        raise ValueError(f"{path} is in format version {version}, newer than this release reads. Upgrade mphase_gpu.")
    if isinstance(content.get("settings"), dict):
        content["settings"] = upgraded_settings(content["settings"])
    return content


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
    overwrite: bool

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder for one run, if that run would overwrite nothing unasked."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path} is a file. Give --out a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        with self._locked():
            earlier, advice = _read_json(self.path / _RUN), "Choose another --out, or add --overwrite."
            if not self.overwrite:
                if earlier is None and (taken := [name for name in RUN_FILES if (self.path / name).exists()]):
                    raise FileExistsError(f"{self.path / taken[0]} exists and is not from mphase. {advice}")
                before = (earlier or {}).get("settings", self.settings)
                changed = [name for name, value in self.settings.items() if before.get(name) != value]
                if changed and any(self.path.glob(f"*/{RECORD}")):
                    raise FileExistsError(
                        f"{self.path} holds results of other settings ({', '.join(changed)}). {advice}"
                    )
            self.write(_RUN, _json({"settings": self.settings}))
            try:
                yield
            finally:
                for partial in list(self.path.glob(f"{PARTIAL}*")):
                    _discard(partial)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if os.name != "posix":
            yield
            return
        import fcntl

        handle = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FileExistsError(f"Another run is writing to {self.path}. Wait for it to end.") from None
            except OSError:
                pass  # some network file systems have no locks
            yield
        finally:
            os.close(handle)

    def write(self, name: str, content: bytes) -> None:
        with atomic_write(self.path / name) as file:
            file.write(content)

    def record(self, name: str) -> dict[str, Any] | None:
        """A stock's record, if its folder is whole and was made with these settings."""
        record = _read_json(self.path / name / RECORD)
        with suppress(OSError, LookupError):
            if record and record["settings"] == self.settings:
                sizes = {file: (self.path / name / file).stat().st_size for file in record["files"]}
                return record if sizes == record["files"] else None
        return None

    def records(self) -> dict[str, dict[str, Any]]:
        names = sorted(path.parent.name for path in self.path.glob(f"[!.]*/{RECORD}"))
        return {name: record for name in names if (record := self.record(name))}

    def check_free(self, name: str) -> None:
        target = self.path / name
        if os.path.lexists(target) and not (self.overwrite or (target / RECORD).exists()):
            raise FileExistsError(f"{target} exists and is not a result of mphase. Move it, or add --overwrite.")

    def publish(self, name: str, draft: Path, record: dict[str, Any]) -> bool:
        """Put a finished folder in place. Returns whether an earlier one was moved to ``replaced``."""
        files = {file.name: file.stat().st_size for file in sorted(draft.iterdir())}
        with atomic_write(draft / RECORD) as file:
            file.write(_json({**record, "settings": self.settings, "files": files}))
        target, kept = self.path / name, self.path / REPLACED / name
        if replaces := os.path.lexists(target):
            kept.parent.mkdir(exist_ok=True)
            if os.path.lexists(kept):
                kept.rename(partial_path(self.path))
            target.rename(kept)
        draft.rename(target)
        return replaces
