"""``mphase doctor``: plain text, to paste into a bug report."""

import json
import platform
from typing import Annotated, Any

import typer

from .. import __version__
from . import options as flag
from .terminal import SOME_FAILED, plain_errors, say

_PACKAGES = (
    *("numpy", "scipy", "scikit-learn", "numba", "pandas", "pyarrow", "distributed"),
    *("cupy-cuda12x", "cupy-cuda13x", "cuml-cu12", "cuml-cu13", "dask-cuda"),
)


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
        found = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    except (ImportError, RuntimeError):
        return []
    return [
        f"{d['name'].decode()}, {d['totalGlobalMem'] / 1e9:.0f} GB, sm_{d['major']}{d['minor']}, {cuda}" for d in found
    ]


def _examine(rows: int) -> dict[str, Any]:
    from ..backends import cpu_backend, get_backend
    from ..backends.comparison import compare_stages
    from ..datasets import make
    from ..estimator.decoder import PhaseDecoder
    from ..support.host import core_count

    backends, stages = {}, []
    for name in ("numpy", "numba", "cuda"):
        try:
            get_backend(name)
            if name != "cuda":  # its probe has run a fit already
                PhaseDecoder(n_balls=10, backend=name).fit(make("case2")[0][:900])
            backends[name] = "works"
        except Exception as error:  # whatever stops a fit is the finding
            backends[name] = str(error)
    # A GPU that disagrees with the CPU is the one whose stages are most worth seeing.
    if backends["cuda"] == "works" or "disagrees" in backends["cuda"]:
        from ..backends.cuda import CudaBackend

        for stage in compare_stages(CudaBackend(), cpu_backend(), rows, min(100, rows // 50), repeats=2):
            gpu, cpu = (round(1e3 * seconds, 2) for seconds in stage.seconds)
            stages.append({"stage": stage.name, "agrees": stage.agrees, "gpu_ms": gpu, "cpu_ms": cpu})
    return {
        "system": f"{platform.platform()}, {core_count()} cores",
        "versions": _versions(),
        "devices": _devices(),
        "backends": backends,
        "auto": "cuda" if backends["cuda"] == "works" else cpu_backend().name,
        "stages": stages,
    }


def doctor(
    rows: Annotated[int, typer.Option(help="Rows on which a GPU is compared with the CPU.", min=300)] = 100_000,
    as_json: flag.Json = False,
) -> None:
    """Show which backends work here and why. On a GPU, check and time each stage against the CPU."""
    with plain_errors(as_json):
        found = _examine(rows)
    if as_json:
        typer.echo(json.dumps(found, indent=1))
    else:
        say(f"System: {found['system']}")
        say("Versions: " + ", ".join(f"{name} {version}" for name, version in found["versions"].items()))
        say("GPUs: " + ("; ".join(found["devices"]) or "none found"))
        for name, state in found["backends"].items():
            say(f"Backend {name}: {state}")
        say(f"backend='auto' uses {found['auto']}.")
        for stage in found["stages"]:
            verdict = "agrees" if stage["agrees"] else "DISAGREES"
            say(f"{stage['stage']:<17}{verdict:<10}GPU {stage['gpu_ms']} ms, CPU {stage['cpu_ms']} ms, {rows:,} rows")
    if not all(stage["agrees"] for stage in found["stages"]):
        raise typer.Exit(SOME_FAILED)
