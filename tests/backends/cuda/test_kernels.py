"""The CUDA sources: that they compile for real GPUs, and that the emulation can catch their faults."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from mphase_gpu.backends import get_backend
from mphase_gpu.backends.comparison import compare_stages
from mphase_gpu.backends.cuda.hfs import BINS
from mphase_gpu.backends.cuda.launch import OPTIONS, Module, source
from mphase_gpu.backends.numpy import pack
from mphase_gpu.backends.records import Events
from tests.backends.test_operations import assert_same_search, bursts
from tests.conftest import ROOT, emulated_backend, python
from tests.emulation import RawKernel, ledger

BUILDS = [
    ("balls.cu",),
    ("gaps.cu",),
    ("hfs.cu", f"-DBINS={BINS}"),
    *(("scan.cu", f"-DPHASES={k}") for k in (1, 2, 3, 8)),
]


def exercise(backend):
    """Launch every kernel, and compare it with the CPU."""
    assert [stage.name for stage in compare_stages(backend, get_backend("numpy"), 333, 3) if not stage.agrees] == []
    rng = np.random.default_rng(1)
    shapes = [(2, [0, 3000]), (1, [0, 1, 128]), (1, [0, 70])]
    assert_same_search(backend, [Events(pack(bursts(rng, v, b[-1], 50)), np.array(b), 2.0, 2) for v, b in shapes])


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
def test_kernels_compile_with_no_spills(architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
    assert {build[0] for build in BUILDS} == {path.name for path in (ROOT / "kernels").glob("*.cu")}
    for file, *constants in BUILDS:
        # CuPy adds -ftz=true to whatever it is given.
        options = [
            each.encode()
            for each in (*OPTIONS, *constants, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
        ]
        program = nvrtc.nvrtcCreateProgram(source(file).encode(), file.encode(), 0, [], [])[1]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
        nvrtc.nvrtcGetProgramLog(program, log)
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
        spills = re.findall(rb"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
        assert len(spills) >= source(file).count("\nKERNEL ") and set(spills) == {(b"0", b"0")}, log.decode()


@pytest.mark.parametrize(("threads", "bins", "seed"), [(32, 8, 0), (64, 16, 1), (96, 64, 2), (256, BINS, 3)])
def test_kernels_are_exact_at_any_block_size_and_order(threads, bins, seed):
    with emulated_backend(threads, bins, seed=seed) as backend:
        exercise(backend)
        declared = {name for file, *_ in BUILDS for name in re.findall(r"(?m)^KERNEL (\w+)", source(file))}
        assert set(ledger.kernels) == declared


def test_blocks_that_take_many_candidates_are_exact(monkeypatch):
    monkeypatch.setattr("mphase_gpu.backends.cuda.hfs._SEARCH_BLOCKS", 3)
    with emulated_backend(64) as backend:
        exercise(backend)


def run_apart(sanitize, edit=None):
    """In a process of its own, since a fault may crash it."""
    code = (
        "from tests.backends.cuda.test_kernels import emulated_backend, exercise\n"
        f"with emulated_backend(64, sanitize={sanitize}, edit={edit!r}) as backend:\n"
        "    print('started', flush=True); exercise(backend)"
    )
    environment = {}
    if sanitize:
        libraries = (
            subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
            for name in ("libasan.so", "libstdc++.so")
        )
        environment = {
            "LD_PRELOAD": " ".join(libraries),
            "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        }
    result = python(code, **environment)
    assert "started" in result.stdout, result.stderr
    return result


def test_kernels_are_clean_under_the_sanitizers():
    assert shutil.which("g++")
    result = run_apart(sanitize=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("barrier", ["totals are written", "tallies are complete", "counts are complete"])
def test_a_missing_barrier_is_caught(barrier):
    line = f"__syncthreads();  // {barrier}"
    assert line in source("hfs.cu") + source("gaps.cu")
    result = run_apart(sanitize=False, edit=(line, ""))
    assert result.returncode < 0 or "AssertionError" in result.stderr or "diverged" in result.stderr, result.stderr


def test_a_missing_bounds_check_is_caught():
    check = "row < n_rows ? points[dim * n_rows + row] : 0.0f"
    assert check in source("balls.cu")
    assert "heap-buffer-overflow" in run_apart(sanitize=True, edit=(check, "points[dim * n_rows + row]")).stderr


def test_launch_arguments_are_checked(emulated):
    xp = emulated.xp
    module, bits, counts = Module(xp, "balls.cu", 32), xp.zeros((2, 2), xp.uint64), xp.zeros(2, xp.int64)
    module.over_blocks("count_overlap", 2, bits, 2, 2, bits, counts)
    for wrong in (bits.T, bits.astype(xp.int64), np.zeros((2, 2), np.uint64)):
        with pytest.raises(TypeError, match="needs masks as a contiguous device array of uint64"):
            module.over_blocks("count_overlap", 2, bits, 2, 2, wrong, counts)
    with pytest.raises(ValueError, match="longer"):
        module.over_blocks("count_overlap", 2, bits, 2, 2, bits)
    with pytest.raises(OverflowError):
        module.over_blocks("count_overlap", 2, bits, 2**31, 2, bits, counts)
    # The stand-in checks again, against the compiler's own view of the signature.
    with pytest.raises(TypeError, match="takes"):
        RawKernel(source("balls.cu"), "count_overlap", OPTIONS)((2,), (32,), (bits, 2, 2, bits, counts))
