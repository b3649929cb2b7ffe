"""Loading the kernels, and launching them with arguments checked against their source.

A RawKernel checks neither the types nor the number of its arguments, and ignores strides.
"""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

OPTIONS = ("--std=c++17", "--fmad=false")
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
    """With its headers pasted in, since CuPy's disk cache would not notice a change to an included file."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    text = (folder / file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda found: source(found[1]), text, flags=re.MULTILINE)


@cache
def _signatures(file: str) -> dict[str, list[tuple[Any, bool, str]]]:
    """For each kernel, each parameter's type, whether it is a pointer, and its name."""
    return {
        name: [
            (_TYPES[kind], bool(star), label) for kind, star, label in re.findall(r"(\w+)(\*?) (\w+)(?:,|$)", listed)
        ]
        for name, listed in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", source(file), flags=re.MULTILINE)
    }


class Module:
    """The kernels of one file."""

    def __init__(self, cupy: Any, file: str, threads: int, **constants: int) -> None:
        options = (*OPTIONS, *(f"-D{name}={value}" for name, value in constants.items()))
        code, self._signatures = source(file), _signatures(file)
        self._kernels = {name: cupy.RawKernel(code, name, options=options) for name in self._signatures}
        self._array, self.threads = cupy.ndarray, threads

    def over_threads(self, name: str, count: int, *arguments: Any) -> None:
        self.over_blocks(name, -(-count // self.threads), *arguments)

    def over_blocks(self, name: str, count: int, *arguments: Any) -> None:
        checked = []
        for value, (kind, is_pointer, label) in zip(arguments, self._signatures[name], strict=True):
            if is_pointer and not (isinstance(value, self._array) and value.dtype == kind and value.flags.c_contiguous):
                raise TypeError(f"Kernel {name} needs {label} as a contiguous device array of {np.dtype(kind)}.")
            checked.append(value if is_pointer else kind(int(value)))  # NumPy refuses an int that would wrap
        self._kernels[name]((count,), (self.threads,), tuple(checked))
