"""Loading the kernels, and launching them with arguments checked against their source.

A RawKernel checks neither the types nor the number of its arguments, and ignores strides.
"""

from __future__ import annotations

import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

OPTIONS = ("--std=c++17", "--fmad=false")
COMPILING = "Compiling the GPU kernels. This happens once, and takes up to 30 seconds."
_SLOW = 0.3  # seconds
_loading_seconds: list[float] = []  # of each module
_has_announced = threading.Event()
_TYPES = {
    "bool": np.bool_,
    "short": np.int16,
    "int": np.int32,
    "unsigned": np.uint32,
    "i64": np.int64,
    "u64": np.uint64,
    "float": np.float32,
    "double": np.float64,
}


def source(file: str) -> str:
    """A kernel file with its headers pasted in. CuPy's disk cache would not notice a change to an included file."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    text = (folder / file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda include: source(include[1]), text, flags=re.MULTILINE)


@cache
def _signatures(file: str) -> dict[str, list[tuple[Any, bool, str]]]:
    """The parameters of each kernel: the type of each, whether it is a pointer, and its name."""
    return {
        name: [
            (_TYPES[kind], bool(star), label) for kind, star, label in re.findall(r"(\w+)(\*?) (\w+)(?:,|$)", listed)
        ]
        for name, listed in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", source(file), flags=re.MULTILINE)
    }


@cache
def _job_fields(file: str) -> dict[str, list[Field]]:
    """The fields of a job, for each kernel that takes a table of jobs."""
    text = re.sub(r"//.*", "", source(file))
    structs = {
        name: [Field(label, kind, bool(star)) for kind, star, label in re.findall(r"(\w+)(\*?) (\w+);", body)]
        for name, body in re.findall(r"struct (\w+Job) \{([^}]*)\}", text)
    }
    return {kernel: structs[job] for kernel, job in re.findall(r"KERNEL (\w+)\([^)]*\) \{\s*TAKE\((\w+)\)", text)}


class Field:
    def __init__(self, name: str, kind: str, is_pointer: bool) -> None:
        if not is_pointer and kind not in ("i64", "double"):
            raise TypeError(f"A job's fields take 8 bytes each, and {name} is {kind}.")
        self.name = name
        self.dtype = None if kind == "void" else np.dtype(_TYPES[kind])
        self.is_pointer = is_pointer
        self.is_double = kind == "double"


@contextmanager
def _announced_if_slow() -> Iterator[None]:
    """CuPy does not say whether its cache holds a kernel, but loading one takes far less time than compiling it."""

    def once() -> None:
        if not _has_announced.is_set():
            _has_announced.set()
            print(COMPILING, file=sys.stderr)

    timer = threading.Timer(_SLOW, once)
    began = time.perf_counter()
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _loading_seconds.append(time.perf_counter() - began)


def compiling_seconds() -> float:
    """The seconds that this process has spent on compiling kernels."""
    return sum(seconds for seconds in _loading_seconds if seconds > _SLOW)


class Module:
    """The kernels of one file."""

    def __init__(self, cupy: Any, file: str, threads: int, **constants: int) -> None:
        options = (*OPTIONS, *(f"-D{name}={value}" for name, value in constants.items()))
        code, self._signatures, self.job_fields = source(file), _signatures(file), _job_fields(file)
        self._kernels = {name: cupy.RawKernel(code, name, options=options) for name in self._signatures}
        self._array, self.threads, self._is_loaded = cupy.ndarray, threads, False

    def check(self, value: Any, kind: Any, kernel: str, label: str) -> None:
        if not (isinstance(value, self._array) and (kind is None or value.dtype == kind) and value.flags.c_contiguous):
            raise TypeError(f"Kernel {kernel} needs {label} as a contiguous device array of {kind and np.dtype(kind)}.")

    def over_threads(self, name: str, count: int, *arguments: Any) -> None:
        self.over_blocks(name, -(-count // self.threads), *arguments)

    def over_blocks(self, name: str, count: int, *arguments: Any) -> None:
        checked = []
        for value, (kind, is_pointer, label) in zip(arguments, self._signatures[name], strict=True):
            if is_pointer:
                self.check(value, kind, name, label)
            checked.append(value if is_pointer else kind(int(value)))  # NumPy refuses an int that would wrap
        with nullcontext() if self._is_loaded else _announced_if_slow():
            self._kernels[name]((count,), (self.threads,), tuple(checked))
        self._is_loaded = True
