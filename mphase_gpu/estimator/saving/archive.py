"""One ``.npz`` file of named entries: arrays as members, and everything else in a JSON header."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from ...support.files import atomic_write
from ...support.version import __version__
from ...upgrades.models import first_version_entries, with_added_entries
from .beside import RowsMissingError, with_rows
from .schema import VERSION, Entries

FORMAT = "mphase_gpu model"
_HEAD_SIZE = slice(8, 10)  # the bytes of an .npy file that say how long its head is
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError, RuntimeError)


class NewerFormatError(ValueError):
    def __init__(self, what: object, version: int) -> None:
        newer = f"newer than the version {VERSION} that this release reads"
        super().__init__(f"{what} is in format version {version}, {newer}. Upgrade mphase_gpu.")

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def write_archive(path: str | os.PathLike[str], entries: Entries) -> None:
    with atomic_write(path) as file:
        file.write(archived(entries))


def archived(entries: Entries, packed: bool = False) -> memoryview:
    arrays: Entries = {name: value for name, value in entries.items() if isinstance(value, np.ndarray)}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "values": {name: value for name, value in entries.items() if name not in arrays},
        "arrays": {name: [array.dtype.str, array.shape] for name, array in arrays.items()},
    }
    text = json.dumps(header, default=lambda value: value.item())
    packing = zipfile.ZIP_DEFLATED if packed else zipfile.ZIP_STORED
    with zipfile.ZipFile(file := io.BytesIO(), "w") as members:
        for name, array in ({"header": np.frombuffer(text.encode(), np.uint8)} | arrays).items():
            content = b"".join([_head(array.dtype.str, array.shape), array.ravel().view(np.uint8).data])
            members.writestr(zipfile.ZipInfo(f"{name}.npy"), content, packing, 1)
    return file.getbuffer()


@lru_cache(256)
def _head(dtype: str, shape: tuple[int, ...]) -> bytes:
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": dtype, "fortran_order": False, "shape": shape})
    return file.getvalue()


@lru_cache(256)
def _layout(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(head)
    np.lib.format.read_magic(file)
    return np.lib.format.read_array_header_1_0(file)


def _member(members: zipfile.ZipFile, name: str) -> np.ndarray:
    """``np.load`` takes over twice as long, mostly to parse heads that are the same in every model."""
    content = members.read(f"{name}.npy")
    start = _HEAD_SIZE.stop + int.from_bytes(content[_HEAD_SIZE], "little")
    shape, is_fortran, dtype = _layout(content[:start])
    return np.frombuffer(content, dtype, offset=start).copy().reshape(shape, order="F" if is_fortran else "C")


@contextmanager
def read_archive(
    path: str | os.PathLike[str], only: tuple[str, ...] = ("",), without: tuple[str, ...] = ()
) -> Iterator[Entries]:
    """The entries of the current version, with the arrays whose names start as one of ``only`` and none of ``without``.

    What goes wrong within the block is reported as damage too, since it shows that the entries do not fit.
    """
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            members = zipfile.ZipFile(file)
            header = json.loads(_member(members, "header").tobytes())
            if header["format"] != FORMAT:
                raise ValueError("its header names another format")
            if header["version"] > VERSION:
                raise NewerFormatError(path, header["version"])

            def array(name: str, dtype: str, shape: list[int]) -> np.ndarray:
                member = _member(members, name)
                if [member.dtype.str, list(member.shape)] != [dtype, shape]:
                    raise ValueError(f"{name} has the wrong shape or type")
                return member

            if header["version"] == 1:
                entries = first_version_entries(header, array)
            else:
                listed = [(name, kind) for name, kind in header["arrays"].items() if not name.startswith(without)]
                entries = header["values"] | {
                    name: array(name, *kind) for name, kind in listed if name.startswith(only)
                }
            entries = with_rows(entries, path) if only else entries
            yield entries if header["version"] == VERSION else with_added_entries(entries)
        except (NewerFormatError, RowsMissingError):
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a saved mphase_gpu model ({error}).") from error
