"""The CUDA sources on the emulation: exact in any order, and with their arguments checked."""

import re
from functools import partial

import numpy as np
import pytest

from mphase_gpu.backends.cuda.batch import Batch
from mphase_gpu.backends.cuda.hfs import BINS
from mphase_gpu.backends.cuda.launch import OPTIONS, source
from mphase_gpu.backends.groups import Ragged
from tests.backends.test_operations import check_long_sums
from tests.conftest import ROOT, emulated_backend
from tests.emulation import RawKernel, ledger

from .exercise import exercise


@pytest.mark.parametrize(("threads", "bins", "seed"), [(32, 8, 0), (64, 16, 1), (96, 64, 2), (256, BINS, 3)])
def test_kernels_are_exact_at_any_block_size_and_order(threads, bins, seed):
    with emulated_backend(threads, bins, seed=seed) as backend:
        exercise(backend)
        declared = {
            name for file in ROOT.glob("kernels/*.cu") for name in re.findall(r"(?m)^KERNEL (\w+)", file.read_text())
        }
        assert set(ledger.kernels) == declared


def test_blocks_that_take_many_candidates_are_exact(monkeypatch):
    monkeypatch.setattr("mphase_gpu.backends.cuda.hfs._SEARCH_BLOCKS", 3)
    with emulated_backend(64) as backend:
        exercise(backend, ["Segment"])


def test_launch_arguments_are_checked(emulated):
    xp, module = emulated.xp, emulated._device.hfs
    table = xp.zeros((2, 2))
    module.over_blocks("tabulate", 1, 4, table)
    for wrong in (table.T, table.astype(xp.int64), np.zeros(4)):
        with pytest.raises(TypeError, match="needs xlogx as a contiguous device array of float64"):
            module.over_blocks("tabulate", 1, 4, wrong)
    with pytest.raises(ValueError, match="longer"):
        module.over_blocks("tabulate", 1, 4)
    with pytest.raises(OverflowError):
        module.over_blocks("tabulate", 1, 2**63, table)
    # The stand-in checks again, against the compiler's own view of the signature.
    with pytest.raises(TypeError, match="takes"):
        RawKernel(source("rows.cu"), "scale", OPTIONS)((2,), (32,), (table, 2))


def test_a_jobs_fields_are_checked(emulated):
    launch = partial(Batch(emulated._device, 1).launch, emulated._device.rows, "transpose", threads=4)
    lines = emulated.xp.zeros((2, 2), np.float32)
    with pytest.raises(TypeError, match=r"takes \['lines', 'n_lines', 'n_rows', 'rows'\]"):
        launch(lines=lines)
    for wrong in (lines.T, lines.astype(np.float64), Ragged.of([lines.astype(np.float64)])):
        with pytest.raises(TypeError, match=r"needs rows as .*float32"):
            launch(lines=lines, n_lines=2, n_rows=2, rows=wrong)


def test_a_wrong_tile_stride_is_caught():
    edit = "at < count; at += job.n_tiles * blockDim.x", "at < count; at += blockDim.x"
    with emulated_backend(edit=edit) as backend, pytest.raises(AssertionError):
        check_long_sums(backend)
