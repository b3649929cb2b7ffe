"""``mphase doctor``: plain text, to paste into a bug report."""

import json
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

import typer

from .. import __version__
from . import options as flag
from .terminal import SOME_FAILED, plain_errors, say

_PACKAGES = (
    *("numpy", "scipy", "scikit-learn", "numba", "pandas", "pyarrow", "distributed"),
    *("cupy-cuda12x", "cupy-cuda13x", "cuml-cu12", "cuml-cu13", "dask-cuda"),
    *("rmm-cu12", "rmm-cu13", "cudf-cu12", "cudf-cu13", "torch"),
)
_GROUP = 8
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
        found = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    except (ImportError, RuntimeError):
        return []
    return [
        f"{d['name'].decode()}, {d['totalGlobalMem'] / 1e9:.0f} GB, sm_{d['major']}{d['minor']}, {cuda}" for d in found
    ]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    work()  # the first time compiles
    began = time.perf_counter()
    return work(), round(1e3 * (time.perf_counter() - began), 2)


def _whole_fits(rows: int, cpu: str) -> Iterator[dict[str, Any]]:
    from ..datasets import accuracy
    from ..estimator.decoder import PhaseDecoder
    from ..method.hardware.checkup import trial_rows
    from ..parallel.many import decode_many

    def labels(series: list[Any], backend: str) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):
            fitted = decode_many(dict(enumerate(series)), PhaseDecoder(n_balls=_balls(rows), backend=backend))
        return [fitted[at].labels_ if at in fitted else fitted.errors[at] for at in range(len(series))]

    for name, count in (("a whole fit", 1), (f"a group of {_GROUP}", _GROUP)):
        series = [trial_rows(rows + 37 * seed, seed) for seed in range(count)]
        (ours, gpu_ms), (theirs, cpu_ms) = (_timed(partial(labels, series, backend)) for backend in ("cuda", cpu))
        errors = [repr(each) for each in ours + theirs if isinstance(each, Exception)]
        agrees = not errors and min(map(accuracy, theirs, ours)) > 0.99
        yield {
            "stage": name,
            "agrees": agrees,
            "gpu_ms": gpu_ms,
            "cpu_ms": cpu_ms,
            "error": " ".join(errors[:1]),
            "rows": sum(map(len, series)),
        }


def _rates(group: dict[str, Any]) -> dict[str, float]:
    return {side: round(1e3 * group["rows"] / _STOCK_YEAR / group[f"{side}_ms"], 3) for side in ("gpu", "cpu")}


def _balls(rows: int) -> int:
    return min(100, rows // 50)


def _examine(rows: int) -> dict[str, Any]:
    from ..datasets import make
    from ..estimator.decoder import PhaseDecoder
    from ..method.hardware.checkup import compare_stages
    from ..method.hardware.choice import cpu_backend, get_backend
    from ..support.host import core_count

    backends, stages, allocator = {}, [], None
    for name in ("numpy", "numba", "cuda"):
        try:
            get_backend(name)
            if name != "cuda":  # its probe has run a fit already
                PhaseDecoder(n_balls=10, backend=name).fit(make("case2")[0][:900])
            backends[name] = "works"
        except Exception as error:  # whatever stops a fit is the finding
            backends[name] = str(error)
    # A GPU that disagrees with the CPU is the one whose stages are most worth seeing.
    if any(state in backends["cuda"] for state in ("works", "disagrees", "trial run")):
        from ..backends.cuda import CudaBackend
        from ..backends.cuda.memory import describe_allocator

        allocator = describe_allocator((gpu := CudaBackend()).xp)
        try:
            for stage in _timed(lambda: compare_stages(gpu, cpu_backend(), rows, _balls(rows)))[0]:
                gpu_ms, cpu_ms = (round(1e3 * seconds, 2) for seconds in (stage.tested_seconds, stage.trusted_seconds))
                stages.append(
                    {"stage": stage.name, "agrees": stage.agrees, "gpu_ms": gpu_ms, "cpu_ms": cpu_ms, "error": ""}
                )
        except RuntimeError as error:
            stages.append({"stage": "the stages", "agrees": False, "gpu_ms": None, "cpu_ms": None, "error": str(error)})
        stages += _whole_fits(rows, cpu_backend().name) if backends["cuda"] == "works" else []
    return {
        "system": f"{platform.platform()}, {core_count()} cores",
        "versions": _versions(),
        "devices": _devices(),
        "allocator": allocator,
        "backends": backends,
        "auto": "cuda" if backends["cuda"] == "works" else cpu_backend().name,
        "stages": stages,
        "stock_years_a_second": _rates(stages[-1]) if stages and "rows" in stages[-1] else None,
    }


def doctor(
    rows: Annotated[int, typer.Option(help="Rows on which a GPU is compared with the CPU.", min=300)] = 100_000,
    as_json: flag.Json = False,
) -> None:
    """Show which backends work here and why. On a GPU, check and time each stage, a fit and a group against the CPU."""
    with plain_errors(as_json):
        found = _examine(rows)
    if as_json:
        typer.echo(json.dumps(found, indent=1))
    else:
        say(f"System: {found['system']}")
        say("Versions: " + ", ".join(f"{name} {version}" for name, version in found["versions"].items()))
        say("GPUs: " + ("; ".join(found["devices"]) or "none found"))
        if found["allocator"]:
            say(f"Allocator: {found['allocator']}")
        for name, state in found["backends"].items():
            say(f"Backend {name}: {state}")
        say(f"backend='auto' uses {found['auto']}{', but the CPU for small jobs' * (found['auto'] == 'cuda')}.")
        for stage in found["stages"]:
            verdict = "agrees" if stage["agrees"] else "DISAGREES"
            say(f"{stage['stage']:<17}{verdict:<10}GPU {stage['gpu_ms']} ms, CPU {stage['cpu_ms']} ms, {rows:,} rows")
            if stage["error"]:
                say(f"  {stage['error']}")
        if rates := found["stock_years_a_second"]:
            say(f"Stock-years a second in that group: GPU {rates['gpu']}, CPU {rates['cpu']}.")
    if not all(stage["agrees"] for stage in found["stages"]):
        raise typer.Exit(SOME_FAILED)
