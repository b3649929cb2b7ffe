"""The output folder: its names, its format version, and writes that leave nothing half done."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ... import __version__
from ...support.files import PARTIAL, atomic_write, partial_path
from ...upgrades.folders import looks_written_by_us, upgraded_settings
from .drafts import TAIL, Draft, append_tail
from .lock import locked
from .ownership import SET_ASIDE, checksum, is_as_written, set_aside

VERSION = 1
RECORD = "result.json"
REPLACED = "replaced"
PAGE = "report.html"
# A result waits in one of these while its successor moves in, so that a kill in between loses neither.
_TO_KEEP, _TO_DROP = ".outgoing-kept", ".outgoing"
_TAILS = f"{TAIL}+[0-9]*+*"
_RUN = "run.json"
RUN_FILES = (_RUN, "summary.csv", "index.html", "links.csv", "phases.parquet", "volatile_share.csv")
_RUN_LOCK = threading.RLock()
_DEVICES = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"  # no folder can have these names on Windows


def folder_names(names: Sequence[str], identities: Sequence[str]) -> list[str]:
    """Each name itself where that is safe and unique, on any file system; else a safe form with a hash."""
    counts = Counter(name.casefold() for name in names)
    folders = []
    for name, identity in zip(names, identities, strict=True):
        safe = re.sub(r"[^\w.^= -]", "_", name).strip(". ").encode()[:80].decode(errors="ignore")
        reserved = safe.casefold() in (*RUN_FILES, REPLACED, SET_ASIDE, "") or re.fullmatch(_DEVICES, safe)
        if safe != name or reserved or counts[name.casefold()] > 1:
            safe += "~" + hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:10]
        folders.append(safe)
    return folders


def _read_json(path: Path) -> dict[str, Any] | None:
    """None for anything that is not a record of ours."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if version > VERSION:
        raise ValueError(f"{path} is in format version {version}, newer than this release reads. Upgrade mphase_gpu.")
    known = isinstance(content.get("settings"), dict)
    return content | {"settings": upgraded_settings(content["settings"])} if known else None


def _json(content: dict[str, Any]) -> bytes:
    return json.dumps({"format_version": VERSION, **content}, indent=1).encode()


def _discard(partial: Path) -> None:
    """A cluster's worker can outlive the command. Moved first, its draft cannot be published with files missing."""
    with suppress(OSError):
        moved = partial.rename(partial_path(partial.parent))
        shutil.rmtree(moved, ignore_errors=True) if moved.is_dir() else moved.unlink()


class Published(NamedTuple):
    replaced: bool
    set_aside: list[str]  # sentences


@dataclass(frozen=True)
class Folder:
    path: Path
    settings: dict[str, Any]  # all that a result depends on, besides its input
    overwrite: bool

    @property
    def is_packed(self) -> bool:
        return self.settings["format"] == "parquet"

    @classmethod
    def existing(cls, path: Path) -> Folder:
        """With the settings that it was made with."""
        if (run := _read_json(path / _RUN)) is None:
            raise FileNotFoundError(f"{path} is not an output folder of mphase. Make one with mphase decode.")
        return cls(Path(os.path.abspath(path)), run["settings"], False)

    @contextmanager
    def opened(self) -> Iterator[list[str]]:
        """Hold the folder for one run, if that run would replace nothing unasked. Gives what was set aside."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path} is a file. Give --out a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path):
            earlier, advice = _read_json(self.path / _RUN), "Choose another --out, or add --overwrite."
            taken = [self.path / name for name in RUN_FILES if os.path.lexists(self.path / name)]
            if not self.overwrite:
                if earlier is None and taken:
                    raise FileExistsError(f"{taken[0]} exists and is not from mphase. {advice}")
                before = (earlier or {}).get("settings", self.settings)
                changed = [name for name, value in self.settings.items() if before.get(name) != value]
                if changed and any(self.path.glob(f"*/{RECORD}")):
                    raise FileExistsError(
                        f"{self.path} holds results of other settings ({', '.join(changed)}). {advice}"
                    )
            moved = [set_aside(path, self.path) for path in taken] if earlier is None else []
            if earlier and "checksums" not in earlier:
                ours = [path for path in taken if path.name != _RUN and looks_written_by_us(path)]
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
        return _read_json(self.path / _RUN) or {}

    def remember(self, **parts: Any) -> None:
        """Keep these in run.json. None removes one."""
        with _RUN_LOCK:
            known = self.remembered()
            if (content := {name: part for name, part in (known | parts).items() if part is not None}) != known:
                with atomic_write(self.path / _RUN) as file:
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
        with atomic_write(draft := partial_path(self.path)) as file:
            content(file) if callable(content) else file.write(content)
        return self.put(name, draft)

    def record(self, name: str) -> dict[str, Any] | None:
        """A stock's record, if its folder is whole and was made with these settings."""
        record = _read_json(self.path / name / RECORD)
        with suppress(OSError, LookupError):
            if record and record["settings"] == self.settings:
                if not os.path.lexists(self.path / name / PAGE):
                    record["files"].pop(PAGE, None)  # it can be made again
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

    def publish(self, name: str, draft: Draft, record: dict[str, Any], keep: bool = True) -> Published:
        """Put a finished folder in place. With ``keep``, the result that was there goes to ``replaced``."""
        sizes, checksums = (dict(sorted(each.items())) for each in (draft.sizes, draft.checksums))
        made = {"written_by": __version__, "settings": self.settings, "files": sizes, "checksums": checksums}
        draft.write(RECORD, _json(record | made))
        draft.finish()

        def is_ours(path: Path, old: dict[str, Any]) -> bool:
            return path.name in old["files"] if keep else path.name in draft.shared or is_as_written(path, old)

        target, outgoing = self.path / name, self.path / f"{_TO_KEEP if keep else _TO_DROP}+{name}"
        moved = self._clear(target, is_ours)
        if replaces := target.exists():
            target.rename(outgoing)
        draft.path.rename(target)
        return Published(replaces, moved + self.settle(name))

    def settle(self, name: str) -> list[str]:
        """Finish or undo the publishing of a stock, wherever it was cut off."""
        target, moved = self.path / name, []
        for fate in (_TO_KEEP, _TO_DROP):
            if not (outgoing := self.path / f"{fate}+{name}").exists():
                continue
            if target.exists():
                moved += self._retire(outgoing)
            else:
                outgoing.rename(target)
        return moved + [set_aside(tail, self.path, name) for tail in list(target.glob(_TAILS)) if not append_tail(tail)]

    def _settle_all(self) -> list[str]:
        return [sentence for name in self.unsettled() for sentence in self.settle(name)]

    def unsettled(self) -> list[str]:
        outgoing = [path.name.split("+", 1)[1] for fate in (_TO_KEEP, _TO_DROP) for path in self.path.glob(f"{fate}+*")]
        return sorted({*outgoing, *(tail.parent.name for tail in self.path.glob(f"[!.]*/{_TAILS}"))})

    def _retire(self, outgoing: Path) -> list[str]:
        fate, name = outgoing.name.split("+", 1)
        if fate == _TO_DROP:
            _discard(outgoing)
            return []
        kept, moved = self.path / REPLACED / name, []
        if os.path.lexists(kept.parent) and (kept.parent.is_symlink() or not kept.parent.is_dir()):
            moved.append(set_aside(kept.parent, self.path))
        kept.parent.mkdir(exist_ok=True)
        moved += self._clear(kept, is_as_written)
        if kept.exists():
            kept.rename(partial_path(self.path))
        outgoing.rename(kept)
        return moved

    def _clear(self, folder: Path, is_ours: Callable[[Path, dict[str, Any]], bool]) -> list[str]:
        """Set aside all in a stock's folder that is not ours, or the whole of it."""
        if not os.path.lexists(folder):
            return []
        record = None if folder.is_symlink() else _read_json(folder / RECORD)
        if record is None or "files" not in record:
            return [set_aside(folder, self.path)]
        foreign = [path for path in sorted(folder.iterdir()) if path.name != RECORD and not is_ours(path, record)]
        return [set_aside(path, self.path, folder.name) for path in foreign]
