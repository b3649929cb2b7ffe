import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.cli import app
from mphase_gpu.method.hardware import probe, speeds
from mphase_gpu.method.hardware.choice import get_backend

from .emulation import emulated_gpu

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent
ON_DEVICE = pytest.param("device", marks=pytest.mark.gpu)


@contextmanager
def emulated_backend(threads=32, bins=16, **schedule):
    """The shipped backend on the stand-ins. Few bins, so that short series reach the path for long runs."""
    with emulated_gpu(**schedule):
        backend = CudaBackend(threads, bins)
        with mock.patch.object(probe, "_outcomes", [backend]):
            yield backend


@contextmanager
def open_backend(kind):
    with ExitStack() as stack:
        if kind == "emulated":
            backend = stack.enter_context(emulated_backend())
        elif kind == "device":
            try:
                backend = get_backend("cuda")
            except RuntimeError as error:
                # A GPU that is there but fails the probe must fail the tests.
                if "cannot be imported" not in str(error) and "no CUDA device" not in str(error):
                    raise
                pytest.skip("no GPU")
        else:
            backend = get_backend(kind)
        yield backend


@pytest.fixture(autouse=True)
def _no_stored_speeds(tmp_path_factory, monkeypatch):
    """Those of the developer's own machine must neither steer the tests nor be replaced by them."""
    monkeypatch.setattr(speeds, "speeds_file", cache(lambda: tmp_path_factory.mktemp("cache") / "speeds.json"))


@pytest.fixture(params=["numpy", "numba", "emulated", ON_DEVICE])
def backend(request):
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture(params=["emulated", ON_DEVICE])
def cuda(request):
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture
def emulated():
    with emulated_backend() as opened:
        yield opened


@pytest.fixture(params=["numpy", "numba"])
def cpu(request):
    return request.param


def mphase(*arguments):
    """The command, in this process. A traceback fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, cwd=ROOT)


@pytest.fixture
def beside_acme(tmp_path, monkeypatch):
    from .decoding import BARS

    monkeypatch.chdir(tmp_path)
    BARS.to_csv("ACME.csv")
