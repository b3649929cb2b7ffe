"""A RawKernel that builds the CUDA source with g++ and runs it through cuda_on_cpu.h."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from .array import DeviceArray, ledger
from .cuda import use_device

HEADER = Path(__file__).with_name("cuda_on_cpu.h")


@dataclass
class Schedule:
    seed: int = 1  # 0 runs threads and blocks in order
    sanitize: str = ""  # as for g++
    last_block_only: bool = False  # and memory is then taken only where it is touched
    edit: tuple[str, str] | None = None  # a deliberate fault, put into the source


schedule = Schedule()


def _for_each_team(declaration):
    kind, variables = declaration[1], re.findall(r"(\w+)(\[[^]]*\])?", declaration[2])
    one = "static {0} {1}_of[emulation::TEAMS]{2}; auto& {1} = {1}_of[emulation::team];"
    return " ".join(one.format(kind, *variable) for variable in variables)


@cache
def _build(code, options, sanitize):
    code = re.sub(r"__shared__ (\w+) ([^;]+);", _for_each_team, code)
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", code, flags=re.MULTILINE))
    text = f"{HEADER.read_text()}\n{code}\n{exports}"
    flags = [
        "-std=c++17",
        "-O1" if sanitize else "-O2",
        "-fPIC",
        "-shared",
        "-U_FORTIFY_SOURCE",
        "-fno-strict-aliasing",
        "-fno-gnu-unique",
    ]
    flags += ["-Wl,-Bsymbolic", *(option for option in options if option.startswith("-D"))]
    flags += ["-ffp-contract=off"] if "--fmad=false" in options else ["-march=native", "-ffp-contract=fast"]
    flags += [f"-fsanitize={sanitize}", "-fno-sanitize-recover=all"] if sanitize else []
    folder = Path(__file__).with_name("__pycache__")
    folder.mkdir(exist_ok=True)
    library = folder / f"{hashlib.sha256((text + ' '.join(flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, "built.so")
            subprocess.run(["g++", *flags, "-x", "c++", "-", "-o", built], input=text.encode(), check=True, env=plain)
            built.replace(library)
    return ctypes.CDLL(str(library))


def _spelling(argument):
    if isinstance(argument, DeviceArray):
        assert argument.flags.c_contiguous, "a RawKernel ignores strides"
        return "*" + argument.dtype.str[1:]
    # As in CuPy, a Python int arrives as long long and a float as double.
    assert isinstance(argument, np.generic | int | float), f"{type(argument)} cannot be passed to a kernel"
    return np.asarray(argument).dtype.str[1:]


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name, self.options = code, name, options

    def __call__(self, grid, block, args):
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31 and 0 < threads <= 256 and threads % 32 == 0
        code = self.code.replace(*schedule.edit) if schedule.edit else self.code
        library = _build(code, self.options, schedule.sanitize)
        signature = getattr(library, f"signature_{self.name}")
        signature.restype = ctypes.c_char_p
        if (passed := [_spelling(argument) for argument in args]) != signature().decode().split():
            raise TypeError(f"{self.name} takes {signature().decode()}, and got {' '.join(passed)}")
        use_device(*(each for each in args if isinstance(each, DeviceArray)))
        cells = [np.array(each.host.ctypes.data if isinstance(each, DeviceArray) else each) for each in args]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        ledger.kernels.append(self.name)
        ledger.observe("launch", (self, grid, block, args), {}, None)
        if getattr(library, f"launch_{self.name}")(
            blocks, threads, schedule.seed, (blocks - 1) * schedule.last_block_only, pointers
        ):
            raise RuntimeError(f"the threads of {self.name} diverged at a barrier or a shuffle")
