"""The kernels under the sanitizers, and planted faults that show that these tests can fail."""

import os
import platform
import subprocess
import sys

import pytest

from tests.conftest import ROOT

SOURCES = "".join(path.read_text() for path in ROOT.glob("kernels/*"))
OPTIONS = {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0", "TSAN_OPTIONS": "halt_on_error=1"}


def run_apart(sanitize, kinds=None, edit=None, first=""):
    """In a process of its own, since a fault ends it."""
    assert edit is None or edit[0] in SOURCES
    names = "libtsan.so" if sanitize == "thread" else "libasan.so", "libstdc++.so"
    libraries = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    code = (
        f"{first}\nfrom tests.backends.cuda.exercise import main; main({kinds!r}, sanitize={sanitize!r}, edit={edit!r})"
    )
    # ThreadSanitizer cannot start where addresses are randomised as widely as recent kernels do.
    command = [
        "setarch",
        platform.machine(),
        "-R",
        "env",
        f"LD_PRELOAD={' '.join(libraries)}",
        sys.executable,
        "-c",
        code,
    ]
    environment = os.environ | OPTIONS | {"OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT)
    assert "started" in result.stdout, result.stderr
    return result


@pytest.mark.slow
def test_kernels_overrun_nothing_and_do_nothing_undefined():
    result = run_apart("address,undefined")
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_no_race_within_or_between_blocks():
    result = run_apart("thread")
    assert result.returncode == 0 and "ThreadSanitizer" not in result.stderr, result.stderr


RACES = {
    "within a block": ("Segment", "atomicAdd(bin_runs + run.length, 1);", "bin_runs[run.length] += 1;"),
    "between blocks": (
        "Segment",
        "atomicAdd(level_sizes + index * n_levels + threadIdx.x, size);",
        "level_sizes[index * n_levels + threadIdx.x] += size;",
    ),
    "shared scratch": ("Segment", " + (i64)blockIdx.x * most_long_runs", ""),
    "lost change": ("Assign", "atomicAdd(by_span + job.start[at] / 32, jump);", "by_span[job.start[at] / 32] += jump;"),
    "scan's barrier": ("Moments", "__syncthreads();  // totals are written", ""),
    "tally's barrier": ("Segment", "__syncthreads();  // tallies are complete", ""),
    "count's barrier": ("Segment", "__syncthreads();  // counts are complete", ""),
    "Lloyd's barrier": ("GrowBalls", "__syncthreads();  // every row has its centre", ""),
    "radix select's count": (
        "GrowBalls",
        "atomicAdd(by_byte + (key >> shift & 255), 1);",
        "++by_byte[key >> shift & 255];",
    ),
    "Newton's barrier": ("Newton", "__syncthreads();  // these cells are written", ""),
    "pyramid's barrier": ("Pyramid", "__syncthreads();  // the finer scale is written", ""),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RACES)
def test_a_planted_race_is_caught(name):
    kind, *edit = RACES[name]
    assert "ThreadSanitizer: data race" in run_apart("thread", [kind], tuple(edit)).stderr


@pytest.mark.slow
def test_a_planted_overrun_is_caught():
    edit = "row < job.n_rows ? job.points[dim * job.n_rows + row] : 0.0f", "job.points[dim * job.n_rows + row]"
    assert "heap-buffer-overflow" in run_apart("address,undefined", ["GrowBalls"], edit).stderr


@pytest.mark.slow
def test_sort_scratch_that_is_no_power_of_two_is_caught():
    planted = "import mphase_gpu.backends.cuda.hfs as hfs; hfs._SEARCH_BLOCKS, hfs._sort_room = 1, lambda n: n + 1"
    assert "heap-buffer-overflow" in run_apart("address,undefined", ["Segment"], first=planted).stderr
