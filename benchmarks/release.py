"""Speed against the last release, in the same run.

python -m benchmarks.release [TABLE ...] [--daily FOLDER] [--stocks 500] [--commit COMMIT]
"""

import argparse
import compileall
import hashlib
import json
import os
import pickle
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

from . import workloads
from .speed import in_a_fresh_process, medians, once
from .tables import print_table
from .workloads import YEAR

ROOT, RELEASE = Path(__file__).parent.parent, "26ba514"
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
_FIT_AGAIN = """
import pathlib, sys, time, pandas as pd, mphase_gpu as mp
spent = []
for file in sorted(pathlib.Path(sys.argv[1]).glob("*/model.npz"))[:25]:
    rows = pd.read_parquet(file.with_name("rows.parquet"))[list(mp.load(file).feature_names_in_)]
    began = time.perf_counter()
    mp.PhaseDecoder().fit(rows)
    spent.append(time.perf_counter() - began)
print(sum(spent[1:]) / len(spent[1:]))
"""
_OPEN = """
import sys, time, mphase_gpu as mp
mp.open_market(sys.argv[1]).today
began = time.perf_counter()
mp.open_market(sys.argv[1]).today
print(time.perf_counter() - began)
"""
_IN_TURN = """
import contextlib, io, json, runpy, sys, time
for sys.argv[1:] in json.loads(sys.argv[1]):
    began = time.perf_counter()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_module("mphase_gpu", run_name="__main__")
    except SystemExit as end:
        assert not end.code
    print(time.perf_counter() - began)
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


def _write_stock(scratch, seed):
    bars = mp.datasets.minute_bars(254, seed).drop(columns="phase")
    parts = {"year": bars[:-780], "day": bars[-780:-390]}
    for name, rows in parts.items():
        (scratch / name).mkdir(exist_ok=True)
        rows.to_parquet(scratch / name / f"S{seed:04}.parquet")
    (scratch / "text").mkdir(exist_ok=True)
    year = polars.from_pandas(parts["year"].reset_index())  # pandas takes ten times as long to write it
    year.write_csv(scratch / "text" / f"S{seed:04}.csv", datetime_format="%Y-%m-%d %H:%M:%S%:z")


def _on_one_core(tree, *arguments):
    def pin():
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    return subprocess.run(**python(tree, *arguments), check=True, capture_output=True, preexec_fn=pin).stdout


def _each_further(tree, commands):
    """From the command's arguments by their count of stocks. All run in one process, which the smallest warms."""
    counts = sorted(commands)
    given = json.dumps([list(map(str, commands[count])) for count in counts])
    *_, few, many = map(float, _on_one_core(tree, "-c", _IN_TURN, given).split())
    return (many - few) / (counts[-1] - counts[-2])


def _nights(tree, scratch, counts, name, *flags):
    """Seconds of a further stock in a decode and in a night's update; and the largest folder."""
    outs = {count: scratch / str(count) / name for count in counts}
    seconds = [
        _each_further(tree, {count: (*verb, scratch / str(count) / files, "--out", outs[count]) for count in counts})
        for verb, files in ((("decode", "--no-pages", *flags), "year"), (("update",), "day"))
    ]
    return *seconds, outs[max(counts)]


def _floor(folder, scratch, n_bytes):
    """Seconds a stock to read and hash its file, and to write and sync that many bytes: what no design can spare."""
    files, content = sorted(folder.iterdir()), bytes(int(n_bytes))

    def work():
        with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as out:
            for file in files:
                hashlib.sha256(file.read_bytes()).digest()
                parquet.read_table(file, use_threads=False)
                out.write(content)
            os.fsync(out.fileno())

    return once(work) / len(files)


def parts(trees, scratch, _):
    """Milliseconds on one core for each further stock-year from Parquet, so that starting does not count (Linux)."""
    counts, found = (3, 4, 48), {}
    for count in counts:
        (scratch / str(count)).mkdir()
        Parallel(-1)(delayed(_write_stock)(scratch / str(count), seed) for seed in range(count))
    for name, tree, *flags in (("release", trees[0]), ("csv", trees[1]), ("store", trees[1], "--format", "store")):
        rounds = []
        for turn in range(3):
            whole, night, out = _nights(tree, scratch, counts, f"{name}{turn}", *flags)
            fit = float(_on_one_core(tree, "-c", _FIT_AGAIN, scratch / f"{counts[-1]}/release0"))
            opening = float(_on_one_core(tree, "-c", _OPEN, out)) / counts[-1]
            size = sum(path.stat().st_size for path in out.rglob("*")) / counts[-1]
            floor = _floor(scratch / f"{counts[-1]}/year", scratch, size)
            rounds.append([1e3 * fit, 1e3 * (whole - fit), 1e3 * night, 1e3 * opening, size / 1e6, 1e3 * floor])
        found[name] = np.median(rounds, axis=0)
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
    parser.add_argument("--stocks", type=int, default=500)
    parser.add_argument("--series", type=int, default=2048)
    parser.add_argument("--commit", default=RELEASE, help="the release to compare with")
    parser.add_argument("--release", type=Path, help="a checkout of it whose kernels are compiled already")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        old = checked_out(options.release, Path(folder), options.commit)
        for table in map(tables.__getitem__, options.tables or tables):
            print_table(table.__doc__, table((old, ROOT), Path(folder), options))
