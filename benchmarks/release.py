"""Speed against the last release, in the same run.

python -m benchmarks.release [TABLE ...] [--daily FOLDER] [--intraday FOLDER] [--commit COMMIT]
"""

import argparse
import compileall
import hashlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import polars
from arch.data import nasdaq, sp500
from joblib import Parallel, delayed
from pyarrow import parquet

import mphase_gpu as mp
from mphase_gpu.support.files import UncachedWriter

from . import workloads
from .speed import in_a_fresh_process, medians, once
from .tables import print_table
from .workloads import YEAR

ROOT, RELEASE = Path(__file__).parent.parent, "26ba514"
COUNTS = (44, 4, 48)  # of stock-years. The first fills whole shards, so that the heap has grown as in a long run.
# Each side is a process that stays warm, and does a job when it is named.
_SERVER = """
import pickle, sys, warnings, mphase_gpu as mp
warnings.simplefilter("ignore")
jobs = pickle.load(open(sys.argv[1], "rb"))
for line in sys.stdin:
    X, options = jobs[line.strip()]
    model = mp.PhaseDecoder(backend="numba", **options)
    if line.startswith("walk"):
        mp.walk_forward(X, model, window=2000, step=63)
    elif isinstance(X, dict):
        assert not mp.decode_many(X, model).errors
    else:
        model.fit(X)
    print(flush=True)
"""

_COLD = """
import numpy as np, mphase_gpu as mp
rows = np.random.default_rng(0).standard_normal((7200, 3)) * (1 + 2 * (np.arange(7200) // 300 % 2))[:, None]
for n_columns in (1, 3):
    mp.PhaseDecoder(backend="numba").fit(rows[:, :n_columns])
"""
_OPEN = """
import sys, time, mphase_gpu as mp
mp.open_market(sys.argv[1]).today
began = time.perf_counter()
mp.open_market(sys.argv[1]).today
print(time.perf_counter() - began)
"""
# Prints each command's seconds in the fit, and outside it.
_IN_TURN = """
import contextlib, io, json, runpy, sys, time
from mphase_gpu.method import pipeline

def timed_fit(*arguments, fit=pipeline.fit_group, **options):
    began = time.perf_counter()
    try:
        return fit(*arguments, **options)
    finally:
        fits.append(time.perf_counter() - began)

pipeline.fit_group = timed_fit
for sys.argv[1:] in json.loads(sys.argv[1]):
    fits, began = [], time.perf_counter()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_module("mphase_gpu", run_name="__main__")
    except SystemExit as end:
        assert not end.code
    assert fits or "update" in sys.argv
    print(sum(fits), time.perf_counter() - began - sum(fits))
"""


def within(tree):
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}}


def python(tree, *arguments):
    return {"args": [sys.executable, *map(str, arguments)], **within(tree)}


def checked_out(given, scratch, commit=RELEASE):
    """The tree of a release. Both it and this one are compiled to bytecode, as an installed package is."""
    if not (tree := given):
        (tree := scratch / "release").mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-xC", tree], input=archive, check=True)
    for each in (tree, ROOT):
        compileall.compile_dir(each / "mphase_gpu", quiet=1)
    return tree


def jobs(folder):
    """Daily histories are the last ten years of the folder's files, or else stretches of two indices."""
    closes = (
        (mp.market.read_bars(path)["close"] for path in sorted(folder.iterdir()))
        if folder
        else (index.load()["Close"] for index in (sp500, nasdaq))
    )
    returns = [own for close in closes if len(own := np.diff(np.log(close))[:, None]) > 5000]
    daily = {at: returns[at % len(returns)][::-1][at // len(returns) * 12 :][:2520][::-1].copy() for at in range(400)}
    return {
        "decode_many, 400 daily histories": (daily, {}),
        "the same, four phases": (daily, {"n_phases": 4}),
        "the same, one lag": (daily, {"lags": 1}),
        "walk_forward, 8,000 days": (np.concatenate(returns[:2])[:8000], {}),
        "one fit of 7,200 minutes": (workloads.simulated(7200), {}),
        "one fit of a year of minutes": (workloads.simulated(YEAR), {}),
    }


def row(name, then, now):
    return name, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}×"


def host(trees, _, options):
    """The host's work on the CUDA path, with no device, for --series daily histories. Emulating 2,048 takes an hour."""
    if not options.daily:
        raise SystemExit("The table host needs --daily.")
    arguments = ROOT / "benchmarks/host.py", options.series, options.daily.resolve()
    sides = [map(float, subprocess.check_output(**python(tree, *arguments)).split()) for tree in trees]
    yield "work", "release", "now", "less by"
    yield from map(row, ("ms a series", "numbers read back a row", "our calls for a further series"), *sides)


def cold(trees, scratch, _):
    """Seconds of a process with no compiled kernels that fits one column and then three."""

    def seconds(tree):
        call = python(tree, "-c", _COLD)
        call["env"]["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=scratch)
        return once(partial(subprocess.run, **call, check=True))

    yield "work", "release", "now", "speed"
    yield row("a first run", *map(seconds, trees))


def fits(trees, scratch, options):
    """Warm seconds."""
    work = jobs(options.daily)
    (scratch / "jobs").write_bytes(pickle.dumps(work))
    yield "work", "release", "now", "speed"
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        sides = [
            stack.enter_context(subprocess.Popen(**python(tree, "-c", _SERVER, scratch / "jobs"), **pipes))
            for tree in trees
        ]

        def do(side, name):
            print(name, file=side.stdin, flush=True)
            if not side.stdout.readline():
                raise RuntimeError(f"A side ended during {name}.")

        for name, (X, _) in work.items():
            yield row(name, *medians([partial(do, side, name) for side in sides], 1 if isinstance(X, dict) else 7))


def memory(trees, _, options):
    """Seconds, and the peak MB that the work adds to a fresh process (Linux)."""
    daily = next(iter(jobs(options.daily).values()))[0]
    work = {f"one fit of {rows:,} rows": workloads.simulated(rows) for rows in (10**5, 10**6)}
    work |= {f"{count:,} daily histories": {at: daily[at % 400].copy() for at in range(count)} for count in (400, 4000)}
    yield "work", "release, s", "release, MB", "now, s", "now, MB"
    for name, X in work.items():
        yield name, *(f"{value:.3g}" for tree in trees for value in in_a_fresh_process(X, {}, **within(tree)))


def _write_stock(scratch, seed, years=1):
    bars = mp.datasets.minute_bars(252 * years + 2, seed).drop(columns="phase")
    parts = {"year": bars[:-780], "day": bars[-780:-390]}
    for name, rows in parts.items():
        (scratch / name).mkdir(exist_ok=True)
        rows.to_parquet(scratch / name / f"S{seed:04}.parquet")
    (scratch / "text").mkdir(exist_ok=True)
    year = polars.from_pandas(parts["year"].reset_index())  # pandas takes ten times as long to write it
    year.write_csv(scratch / "text" / f"S{seed:04}.csv", datetime_format="%Y-%m-%d %H:%M:%S%:z")


def _write_real_stock(scratch, number, files):
    """One of the files as numbers, less a few first rows so that no two are alike. Its last day is apart."""
    bars = mp.market.read_bars(files[number % len(files)])[7 * number :]
    is_last = bars.index.date == bars.index[-1].date()
    for name, rows in {"year": bars[~is_last], "day": bars[is_last]}.items():
        (scratch / name).mkdir(exist_ok=True)
        rows.tz_convert("UTC").to_parquet(scratch / name / f"S{number:04}.parquet")


def _on_one_core(tree, *arguments):
    def pin():
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    return subprocess.run(**python(tree, *arguments), check=True, capture_output=True, preexec_fn=pin).stdout


def _each_further(tree, commands, counts):
    """Seconds of a further stock in the fit and outside it, from the commands for the ``counts`` of stocks."""
    given = json.dumps([list(map(str, command)) for command in commands])
    _, few, many = np.loadtxt(_on_one_core(tree, "-c", _IN_TURN, given).splitlines())
    return (many - few) / (counts[2] - counts[1])


def _one_round(tree, scratch, counts, *flags):
    """The rows of the table ``parts``, for one side."""
    folders = [scratch / str(count) for count in counts]
    (fit, rest), night = (
        _each_further(tree, [(*verb, folder / files, "--out", folder / "out") for folder in folders], counts)
        for verb, files in ((("decode", "--no-pages", *flags), "year"), (("update",), "day"))
    )
    out = folders[-1] / "out"
    opening = float(_on_one_core(tree, "-c", _OPEN, out)) / counts[-1]
    size = sum(path.stat().st_size for path in out.rglob("*")) / counts[-1]
    for folder in folders:
        shutil.rmtree(folder / "out")
    floor = _floor(folders[-1] / "year", scratch, size)
    return [1e3 * fit, 1e3 * rest, 1e3 * night.sum(), 1e3 * opening, size / 1e6, 1e3 * floor]


def _floor(folder, scratch, n_bytes):
    """Seconds a stock to read and hash its file, and to write and sync that many bytes: what no design can spare."""
    files, content = sorted(folder.iterdir()), bytes(int(n_bytes))

    def work(out):
        for file in files:
            hashlib.sha256(file.read_bytes()).digest()
            parquet.read_table(file, use_threads=False)
            out.write(content)
        os.fsync(out.fileno())

    with UncachedWriter(path := scratch / "floor") as out:
        seconds = once(partial(work, out))
    path.unlink()
    return seconds / len(files)


def parts(trees, scratch, options):
    """Milliseconds on one core for each further stock from Parquet, so that starting does not count (Linux)."""
    counts = [max(count // options.years, 2) for count in COUNTS]
    write = partial(_write_stock, years=options.years)
    if options.intraday:
        write = partial(_write_real_stock, files=sorted(options.intraday.iterdir()))
    for count in counts:
        (scratch / str(count)).mkdir()
        Parallel(-1)(delayed(write)(scratch / str(count), number) for number in range(count))
    sides = {"release": (trees[0],), "csv": (trees[1],), "store": (trees[1], "--format", "store")}
    rounds = [[_one_round(tree, scratch, counts, *flags) for tree, *flags in sides.values()] for _ in range(3)]
    found = dict(zip(sides, np.median(rounds, axis=0), strict=True))
    yield "work", "release", "with its files", "", "--format store", ""
    names = (
        "a fit",
        "a decode less its fit",
        "a night",
        "open_market(path).today",
        "MB on disk",
        "bare reading and writing",
    )
    for at, name in enumerate(names):
        yield *row(name, found["release"][at], found["csv"][at]), *row("", found["release"][at], found["store"][at])[2:]


def command(trees, scratch, options):
    """Seconds of the command as a whole process, on all cores, timed once. Stock-years are simulated."""
    Parallel(-1)(delayed(_write_stock)(scratch, seed) for seed in range(options.stocks))
    years, one = f"{options.stocks} stock-years", scratch / "year/S0000.parquet"
    runs = [
        ("", "decode", one, "--out", "warm"),
        ("one stock-year with its page", "decode", one, "--out", "single"),
        (f"{years} from Parquet", "decode", scratch / "year", "--out", "market"),
        ("a night's update of those", "update", scratch / "day", "--out", "market"),
        (f"{years} from CSV", "decode", scratch / "text", "--out", "csv"),
    ]
    if options.daily:
        runs.append(("the daily files", "decode", options.daily.resolve(), "--out", "daily"))
    yield "work", "release", "now", "speed"
    for name, verb, *arguments, out in runs:
        seconds = []
        for side, tree in enumerate(trees):
            folder = scratch / f"{out}{side}"
            seconds.append(
                once(
                    partial(
                        subprocess.run,
                        **python(tree, "-m", "mphase_gpu", verb, *arguments, folder),
                        check=True,
                        capture_output=True,
                    )
                )
            )
        if name:
            yield row(name, *seconds)


if __name__ == "__main__":
    tables = {each.__name__: each for each in (fits, memory, command, parts, cold, host)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(tables)}; by default all")
    parser.add_argument("--daily", type=Path, help="a folder of daily bars")
    parser.add_argument("--intraday", type=Path, help="a folder of intraday bars, in place of simulated stock-years")
    parser.add_argument("--years", type=int, default=1, choices=range(1, 6), help="of each simulated stock in parts")
    parser.add_argument("--stocks", type=int, default=500)
    parser.add_argument("--series", type=int, default=2048)
    parser.add_argument("--commit", default=RELEASE, help="the release to compare with")
    parser.add_argument("--release", type=Path, help="a checkout of it whose kernels are compiled already")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        old = checked_out(options.release, Path(folder), options.commit)
        for table in map(tables.__getitem__, options.tables or tables):
            print_table(table.__doc__, table((old, ROOT), Path(folder), options))
