"""Speed and memory tables in Markdown: python -m benchmarks.speed [TABLE ...] [--real BARS_FILE]"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from pyarrow import csv, parquet

import mphase_gpu as mp
from mphase_gpu.method.hardware.choice import get_backend
from mphase_gpu.support.host import core_count, serial_blas

from . import peers, workloads
from .stages import stages
from .tables import print_table
from .workloads import YEAR


def once(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def medians(calls, budget=8.0):
    """Warm, and taken in turns, so that a machine's slow minutes fall on all calls alike."""
    warm = sum(map(once, calls))
    rounds = int(np.clip(budget / warm, 3, 21))
    return np.median([[once(call) for call in calls] for _ in range(rounds)], axis=0)


def has_gpu():
    try:
        return bool(get_backend("cuda"))
    except RuntimeError:
        return False


def decode(X, backend="numba", **options):
    return mp.PhaseDecoder(backend=backend, **options).fit_predict(X)


def yardstick_call(X):
    """hmmlearn with whichever is quicker here, one thread or all; and its implementation."""
    from threadpoolctl import ThreadpoolController

    implementation, pools = peers.working_implementation(X), ThreadpoolController()

    def call(threads):
        with pools.limit(limits=threads):
            peers.yardstick(X, implementation)

    return min((partial(call, threads) for threads in (1, core_count())), key=once), implementation


def single(options):
    """One series: seconds, and (speed as a multiple of hmmlearn's)."""
    work = {f"simulated {rows:,} × 3": workloads.simulated(rows) for rows in (7200, YEAR)}
    if options.real:
        work |= {f"real {rows:,} × 3": workloads.real(options.real, rows) for rows in (7200, YEAR)}
    work[f"simulated {YEAR:,} × 30"] = workloads.sector(YEAR)
    ours = {
        "default": {},
        "refine=False": {"refine": False},
        "numpy, refine=False": {"backend": "numpy", "refine": False},
    }
    ours |= {"cuda": {"backend": "cuda"}} if has_gpu() else {}
    yield "work", "hmmlearn", *ours, "jumpmodels", "ruptures"
    for name, X in work.items():
        yardstick, implementation = yardstick_call(X)
        small = len(X) < YEAR or name == f"simulated {YEAR:,} × 3"  # elsewhere the slow peers take minutes
        base, *times = medians([yardstick, *(partial(decode, X, **settings) for settings in ours.values())])
        times += [once(partial(peers.jump_labels, X, 2)), once(partial(peers.change_points, X))] if small else []
        cells = [f"{seconds:.3g} ({base / seconds:.2g}×)" for seconds in times] + ["not run"] * 2
        yield name, f"{base:.3g}" + (" (log)" if implementation == "log" else ""), *cells[: len(ours) + 2]


def _hmm(X):
    try:
        return peers.yardstick(X)
    except ValueError:
        return peers.yardstick(X, "log")


def many(options):
    """100 stock-years, each side on all cores in single-threaded processes."""
    work = {"simulated": {seed: workloads.simulated(YEAR, seed) for seed in range(100)}}
    if options.real:
        X = workloads.real(options.real, YEAR)
        work["real, from 100 starting days"] = {day: np.roll(X, 360 * day, axis=0) for day in range(100)}
    yield "bars", "hmmlearn, s", "decode_many, s", "speed"
    for name, series in work.items():
        ours = partial(mp.decode_many, series, mp.PhaseDecoder(backend="numba"))
        mine = min(once(ours), once(ours))
        Parallel(-1)(delayed(_hmm)(X[:2000]) for X in list(series.values())[:8])
        base = once(lambda series=series: Parallel(-1)(delayed(_hmm)(X) for X in series.values()))
        yield name, f"{base:.1f}", f"{mine:.1f}", f"{base / mine:.1f}×"


_PEAK = """
import pickle, sys, time, warnings, psutil, mphase_gpu as mp
def status(field):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(field)) * 1024
warnings.simplefilter("ignore")
X, options = pickle.load(sys.stdin.buffer)
model = mp.PhaseDecoder(backend="numba", **options)
model.fit(X[0] if isinstance(X, dict) else X[:5000])
open("/proc/self/clear_refs", "w").write("5")
before, began = status("VmRSS"), time.perf_counter()
kept = mp.decode_many(X, model) if isinstance(X, dict) else model.fit_predict(X)
seconds, workers = time.perf_counter() - began, psutil.Process().children(recursive=True)
print(seconds, (status("VmHWM") - before + sum(each.memory_full_info().uss for each in workers)) / 1e6)
"""


def in_a_fresh_process(X, options, **where):
    """Seconds for a series or a dict of them, and the peak MB that they add, with what workers still hold (Linux)."""
    printed = subprocess.check_output([sys.executable, "-c", _PEAK], input=pickle.dumps((X, options)), **where)
    return [float(value) for value in printed.split()]


def scaling(_):
    """Growth with the rows, on three columns. Memory is the peak added to a fresh process (Linux)."""
    yield "decoder", "rows", "seconds", "against a tenth of the rows", "MB added"
    sizes = (10**5, 10**6, 10**7)
    for refine in (True, False):
        *smaller, largest = (partial(decode, workloads.simulated(rows), refine=refine) for rows in sizes)
        times = [*medians(smaller), once(largest)]
        for at, rows in enumerate(sizes):
            _, peak = in_a_fresh_process(workloads.simulated(rows), {"refine": refine})
            growth = f"{times[at] / times[at - 1]:.1f}×" if at else ""
            yield "default" if refine else "refine=False", f"{rows:,}", f"{times[at]:.3g}", growth, f"{peak:,.0f}"


def stream(_):
    """stream().update of one row, over a million rows."""
    X = workloads.simulated(10**6)
    update = mp.PhaseDecoder(backend="numba").fit(X[:7200]).stream().update
    update(X[0])
    tenths = [once(lambda rows=rows: [update(row)[0, 0] for row in rows]) * 10 for rows in np.split(X, 10)]
    yield "first 100,000 rows", "last 100,000 rows"
    yield f"{tenths[0]:.1f} µs", f"{tenths[-1]:.1f} µs"


def startup(options):
    """Whole processes."""

    def python(*arguments):
        return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)

    def command():
        with tempfile.TemporaryDirectory() as out:
            python(
                "-m",
                "mphase_gpu",
                *(["decode", options.real] if options.real else ["demo", "--backend", "numba"]),
                "--out",
                out,
            )()

    yield "process", "seconds", "peer", "seconds", "ratio"
    for name, call, imports in (
        ("import mphase_gpu", python("-c", "import mphase_gpu"), "import pandas"),
        ("mphase --help", python("-m", "mphase_gpu", "--help"), "import pandas"),
        ("mphase decode, with its report", command, "import pandas, sklearn.cluster"),
    ):
        ours, theirs = medians([call, python("-c", imports)])
        yield f"`{name}`", f"{ours:.2f}", f"`{imports}`", f"{theirs:.2f}", f"{ours / theirs:.2f}"
    with tempfile.TemporaryDirectory() as cache:
        fit = "import mphase_gpu as mp; X = mp.datasets.make('three')[0]; "
        fit += "mp.PhaseDecoder('auto').fit(X).predict_online(X)"
        compiling = python("-c", f"import os; os.environ['NUMBA_CACHE_DIR'] = {cache!r}; {fit}")
        cold, warm = once(compiling), once(compiling)
        yield "compiling every CPU kernel, once", f"{cold - warm:.1f}", "", "", ""


def profile(_):
    """A default fit of a simulated year, by kind of request."""
    X = workloads.simulated(YEAR)
    found = stages(get_backend("numba"), X)
    with serial_blas():
        whole, *times = medians([partial(decode, X), *(call for call, _ in found.values())])
    yield "request", "calls", "ms", "share"
    largest = sorted(zip(times, found, strict=True), reverse=True)[:6]
    for seconds, name in largest:
        yield name, found[name][1], f"{1e3 * seconds:.1f}", f"{seconds / whole:.0%}"
    rest = whole - sum(seconds for seconds, _ in largest)
    yield "all else, and the host's algebra", "", f"{1e3 * rest:.1f}", f"{rest / whole:.0%}"


def reading(_):
    """read_bars on a year of minutes, against pyarrow's own reader."""
    bars = mp.datasets.minute_bars(252).drop(columns="phase").round(2)
    yield "file", "pyarrow, ms", "read_bars, ms", "ratio"
    with tempfile.TemporaryDirectory() as folder:
        for name, write, read in (
            ("offsets.csv", bars.to_csv, csv.read_csv),
            ("local_times.csv", bars.tz_localize(None).to_csv, csv.read_csv),
            ("bars.parquet", bars.to_parquet, parquet.read_table),
        ):
            write(path := f"{folder}/{name}")
            base, ours = medians([partial(read, path), partial(mp.market.read_bars, path)])
            yield name, f"{1e3 * base:.1f}", f"{1e3 * ours:.1f}", f"{ours / base:.1f}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (single, many, scaling, stream, startup, profile, reading)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(tables)}; by default all")
    parser.add_argument("--real", type=Path, help="a file of minute bars, to time beside the simulated ones")
    arguments = parser.parse_args()
    for table in map(tables.__getitem__, arguments.tables or tables):
        print_table(table.__doc__, table(arguments))
