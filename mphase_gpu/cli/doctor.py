"""``mphase doctor``: plain text, to paste into a bug report."""

import json
import platform
import time
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

import typer

from ..support.version import __version__
from . import options as flag
from .terminal import SOME_FAILED, plain_errors, say

if TYPE_CHECKING:
    from ..method.hardware.speeds import Speeds
    from .timing import Check

_PACKAGES = (
    *("numpy", "scipy", "scikit-learn", "numba", "pandas", "pyarrow", "distributed"),
    *("cupy-cuda12x", "cupy-cuda13x", "cuml-cu12", "cuml-cu13", "dask-cuda"),
    *("rmm-cu12", "rmm-cu13", "cudf-cu12", "cudf-cu13", "torch"),
)
_STOCK_YEAR = 252 * 360  # rows


def _versions() -> dict[str, str]:
    from contextlib import suppress
    from importlib import metadata

    versions = {"mphase_gpu": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _devices() -> list[str]:
    try:
        import cupy

        runtime = cupy.cuda.runtime
        cuda = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        properties = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    except (ImportError, RuntimeError):
        return []
    return [
        f"{d['name'].decode()}, {d['totalGlobalMem'] / 1e9:.0f} GB, sm_{d['major']}{d['minor']}, {cuda}"
        for d in properties
    ]


def _backend_states() -> tuple[dict[str, str], float]:
    """Whether each works, or why not; and the seconds that the GPU took to start."""
    from ..datasets import make
    from ..estimator.decoder import PhaseDecoder
    from ..method.hardware.choice import get_backend

    states = {}
    for name in ("numpy", "numba", "cuda"):
        began = time.perf_counter()
        try:
            get_backend(name)
            if name != "cuda":  # its trial has run a fit already
                PhaseDecoder(n_balls=10, backend=name).fit(make("case2")[0][:900])
            states[name] = "works"
        except Exception as error:  # whatever stops a fit is the finding
            states[name] = str(error)
    return states, time.perf_counter() - began


def _stages(rows: int) -> tuple[str, list["Check"]]:
    """The allocator, and a check for each kind of request."""
    from ..backends.cuda import CudaBackend
    from ..backends.cuda.memory import describe_allocator
    from ..method.hardware.checkup import compare_stages
    from ..method.hardware.choice import cpu_backend
    from .timing import Check, in_ms, n_balls_for, timed

    gpu = CudaBackend()
    try:
        stages, _ = timed(lambda: compare_stages(gpu, cpu_backend(), rows, n_balls_for(rows)))
    except RuntimeError as error:
        return describe_allocator(gpu.xp), [Check("the stages", False, None, None, str(error), rows)]
    return describe_allocator(gpu.xp), [
        Check(each.name, each.agrees, in_ms(each.tested_seconds), in_ms(each.trusted_seconds), "", rows)
        for each in stages
    ]


class Checkup(TypedDict):
    """What the doctor found, as ``--json`` prints it."""

    system: str
    versions: dict[str, str]
    devices: list[str]
    allocator: str | None
    backends: dict[str, str]  # whether each works, or why not
    auto: str
    stages: list[dict[str, Any]]  # each a ``Check``
    stock_years_a_second: dict[str, float] | None
    speeds: dict[str, Any] | None  # a ``Speeds``, and the file that holds it


def _stored(speeds: "Speeds") -> dict[str, Any]:
    from ..method.hardware.speeds import store_speeds

    try:
        return speeds._asdict() | {"file": str(store_speeds(speeds))}
    except OSError as error:
        return speeds._asdict() | {"file": None, "error": str(error)}


def _examine(rows: int) -> Checkup:
    from ..backends.cuda.launch import compiling_seconds
    from ..method.hardware.choice import cpu_backend
    from ..support.host import core_count
    from .timing import Timings

    backends, start_seconds = _backend_states()
    start_seconds -= compiling_seconds()  # which is spent only once
    allocator = rates = speeds = None
    checks: list[Check] = []
    # A GPU that disagrees with the CPU is the one whose stages are most worth seeing.
    if any(state in backends["cuda"] for state in ("works", "disagrees", "trial run")):
        allocator, checks = _stages(rows)
    if backends["cuda"] == "works":
        timings = Timings.measure(rows)
        checks += timings
        group = timings.by_our_kernels
        sides = {"gpu": group.gpu_ms, "cuml": timings.by_cuml.gpu_ms, "cpu": group.cpu_ms}
        rates = {side: round(1e3 * group.rows / _STOCK_YEAR / ms, 3) for side, ms in sides.items() if ms}
        speeds = _stored(timings.speeds(start_seconds)) if all(check.agrees for check in checks) else None
    return {
        "system": f"{platform.platform()}, {core_count()} cores",
        "versions": _versions(),
        "devices": _devices(),
        "allocator": allocator,
        "backends": backends,
        "auto": "cuda" if backends["cuda"] == "works" else cpu_backend().name,
        "stages": [check._asdict() for check in checks],
        "stock_years_a_second": rates,
        "speeds": speeds,
    }


def _print(checkup: Checkup) -> None:
    say(f"System: {checkup['system']}")
    say("Versions: " + ", ".join(f"{name} {version}" for name, version in checkup["versions"].items()))
    say("GPUs: " + ("; ".join(checkup["devices"]) or "none found"))
    if checkup["allocator"]:
        say(f"Allocator: {checkup['allocator']}")
    for name, state in checkup["backends"].items():
        say(f"Backend {name}: {state}")
    where = ", for the jobs on which it is faster" if checkup["auto"] == "cuda" else ""
    say(f"backend='auto' uses {checkup['auto']}{where}.")
    for stage in checkup["stages"]:
        verdict = "agrees" if stage["agrees"] else "DISAGREES"
        times = f"GPU {stage['gpu_ms']} ms, CPU {stage['cpu_ms']} ms"
        say(f"{stage['stage']:<19}{verdict:<10}{times}, {stage['rows']:,} rows")
        if stage["error"]:
            say(f"  {stage['error']}")
    if rates := checkup["stock_years_a_second"]:
        say(f"Stock-years a second in a group: GPU {rates['gpu']}, by cuML {rates['cuml']}, one core {rates['cpu']}.")
    if (speeds := checkup["speeds"]) and speeds["file"]:
        say(f"backend='auto' now goes by these times, which are in {speeds['file']}.")
    elif speeds:
        say(f"These times could not be stored, so backend='auto' goes by its estimates: {speeds['error']}")


def doctor(
    rows: Annotated[int, typer.Option(help="Rows on which a GPU is compared with the CPU.", min=300)] = 100_000,
    as_json: flag.Json = False,
) -> None:
    """Show which backends work here and why. On a GPU, check and time it against the CPU, for auto to go by."""
    with plain_errors(as_json):
        checkup = _examine(rows)
    if as_json:
        typer.echo(json.dumps(checkup, indent=1))
    else:
        _print(checkup)
    if not all(stage["agrees"] for stage in checkup["stages"]):
        raise typer.Exit(SOME_FAILED)
