"""The CPU backends: threads, and the compiled kernels."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.backends.numba.tools import compiler
from mphase_gpu.datasets import make
from tests.conftest import ROOT, python

X, TRUTH = make("case4")


def test_labels_are_the_same_in_any_process_at_any_thread_count():
    code = (
        "import hashlib, mphase_gpu as mp; X = mp.market.triplet(mp.datasets.minute_bars(120))\n"
        "fits = [mp.PhaseDecoder(refine=refine, backend='numba').fit(X) for refine in (True, False)]\n"
        "print([hashlib.sha256(fit.probabilities_.to_numpy().tobytes()).hexdigest() for fit in fits])"
    )
    outputs = {python(code, NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n, OMP_NUM_THREADS=n).stdout for n in "13"}
    assert len(outputs) == 1 and len(outputs.pop()) > 128


def test_fits_may_run_in_threads():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: mp.PhaseDecoder().fit(X).probabilities_, range(6)))
    assert all(np.array_equal(result, results[0]) for result in results)


def test_numba_still_honours_the_option_that_forbids_allocation():
    """It is not documented, and the kernels would be slow without it."""

    def allocate():
        return np.empty(3).size

    def allocate_unasked():  # a function of its own, or a second run would find the other's code in the cache
        return np.empty(3).size

    with pytest.raises(numba.NumbaError):
        compiler.kernel(allocate_unasked)()
    assert compiler.allocating_kernel(allocate)() == 3


def test_it_works_with_numba_absent():
    code = "import sys; sys.modules['numba'] = sys.modules['cupy'] = None; import mphase_gpu as mp\n"
    code += "X = mp.datasets.make('case2')[0]; model = mp.PhaseDecoder().fit(X)\n"
    code += "print(model.backend_, model.stream().update(X).shape[1])"
    assert python(code).stdout.split() == ["numpy", "2"]


@pytest.mark.parametrize("home_is_writable", [True, False])
@pytest.mark.slow
def test_kernels_compile_from_a_read_only_install(tmp_path, home_is_writable):
    shutil.copytree(ROOT / "mphase_gpu", tmp_path / "mphase_gpu", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the way stops even root from making the folder.
    (blocked := tmp_path / "mphase_gpu/backends/numba/paper/__pycache__").touch()
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); import numpy as np\n"
        "from mphase_gpu.method.hardware.choice import get_backend\n"
        "from mphase_gpu.cli.terminal import plain_errors\n"
        "from mphase_gpu.backends.requests import Contingency; from mphase_gpu.backends.groups import Ragged\n"
        "bits, labels = Ragged.of([np.ones((1, 1), 'u8')]), Ragged.of([np.zeros(9, 'i2')])\n"
        "with plain_errors(False): print(get_backend('numba').run(Contingency(bits, labels, 1)).in_ball)"
    )
    cache = str(tmp_path / "cache" if home_is_writable else blocked)
    first, second = (python(code, tmp_path, XDG_CACHE_HOME=cache, NUMBA_CACHE_DIR="") for _ in range(2))
    assert first.stdout == second.stdout == "[[[1]]]\n" and "Compiling" in first.stderr
    assert ("Compiling" in second.stderr) != home_is_writable


@pytest.mark.slow
def test_the_cache_follows_the_helpers_and_survives_damage(tmp_path):
    shutil.copytree(ROOT / "mphase_gpu", tmp_path / "mphase_gpu", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); import numpy as np\n"
        "from mphase_gpu.method.hardware.choice import get_backend\n"
        "from mphase_gpu.backends.requests import Contingency; from mphase_gpu.backends.groups import Ragged\n"
        "bits, labels = Ragged.of([np.full((1, 1), 6, 'u8')]), Ragged.of([np.zeros(9, 'i2')])\n"
        "print(get_backend('numba').run(Contingency(bits, labels, 1)).in_ball.item())"
    )
    assert python(code, tmp_path, NUMBA_CACHE_DIR="").stdout == "2\n"
    helpers = tmp_path / "mphase_gpu/backends/numba/tools/bits.py"
    helpers.write_text(helpers.read_text().replace("builder.ctpop(args[0])", "args[0]"))
    full_disk = "import numba.core.caching as c; c.IndexDataCacheFile._save_data = lambda *_: open('/dev/full/x')\n"
    for first in (full_disk, ""):
        assert python(first + code, tmp_path, NUMBA_CACHE_DIR="").stdout == "6\n"
    for suffix in ("nbi", "nbc"):
        cached = max(tmp_path.rglob(f"counts.*.{suffix}"), key=lambda path: path.stat().st_mtime)
        cached.write_bytes(b"")
        assert python(code, tmp_path, NUMBA_CACHE_DIR="").stdout == "6\n" and cached.stat().st_size


@pytest.mark.parametrize("first", ["", "mp.PhaseDecoder().fit(X)"], ids=["cold", "warm"])
def test_a_fit_may_outlive_the_main_thread(first):
    code = (
        f"import threading, mphase_gpu as mp; X = mp.datasets.make('case2')[0].repeat(9, axis=0)\n"
        f"mp.PhaseDecoder; {first}\n"
        "def late(): threading.main_thread().join(); print(mp.PhaseDecoder().fit(X).n_phases_)\n"
        "threading.Thread(target=late).start()"
    )
    result = python(code, NUMBA_NUM_THREADS="2")
    assert result.stdout == "2\n", result.stderr
