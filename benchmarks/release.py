"""Speed against the first release, in the same run: python -m benchmarks.release [--real BARS_FILE] [--stocks 500]"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from arch.data import nasdaq, sp500
from joblib import Parallel, delayed

import mphase_gpu as mp

from . import peers, workloads
from .speed import medians, once
from .tables import print_table
from .workloads import YEAR

ROOT, RELEASE = Path(__file__).parent.parent, "6092410"
# Each side is a process that stays warm, and does a job when it is named.
_SERVER = """
import pickle, sys, warnings, mphase_gpu as mp
warnings.simplefilter("ignore")
jobs = pickle.load(open(sys.argv[1], "rb"))
for line in sys.stdin:
    X, options = jobs[line.strip()]
    model = mp.PhaseDecoder(backend="numba", **options)
    mp.decode_many(X, model) if isinstance(X, dict) else model.fit(X)
    print(flush=True)
"""


def python(tree, *arguments):
    return {"args": [sys.executable, *map(str, arguments)], "cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}}


def jobs(real):
    minutes = mp.market.triplet(mp.market.read_bars(real)).to_numpy() if real else workloads.simulated(63 * 360)
    returns = [np.diff(np.log(index.load()["Close"])) for index in (sp500, nasdaq)]
    daily = {at: returns[at % 2][6 * at : 6 * at + 2500, None] for at in range(400)}
    year, kind = workloads.simulated(YEAR), "real" if real else "simulated"
    return {
        f"7,200 {kind} minutes": (peers.standardised(minutes[:7200]), {}),
        "a year of minutes": (year, {}),
        "a year, four phases": (year, {"n_phases": 4}),
        "a year, auto": (year, {"n_phases": "auto"}),
        f"{len(minutes):,} {kind} minutes, auto": (peers.standardised(minutes), {"n_phases": "auto"}),
        "7,200 × 30, one lag, auto": (workloads.sector(7200), {"n_phases": "auto", "lags": 1}),
        "decode_many, 400 × 2,500 days": (daily, {}),
    }


def _hmm(X, n_phases):
    return peers.sticky_hmm(peers.standardised(X), n_phases, "log").predict(peers.standardised(X))


def fits(trees, scratch, real):
    """Warm seconds. hmmlearn is timed once, in its log form, where it has such a model."""
    work = jobs(real)
    (scratch / "jobs").write_bytes(pickle.dumps(work))
    yield "work", "hmmlearn", "release", "now", "speed"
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

        for name, (X, options) in work.items():
            calls, count = [partial(do, side, name) for side in sides], options.get("n_phases", 2)
            then, now = map(once, calls) if count == "auto" else medians(calls, 4)
            many = lambda X=X: Parallel(-1)(delayed(_hmm)(each, 2) for each in X.values())  # noqa: E731
            peer = "" if count == "auto" else f"{once(many if isinstance(X, dict) else partial(_hmm, X, count)):.3g}"
            yield name, peer, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}×"


def _write_stock(scratch, seed):
    bars = mp.datasets.minute_bars(254, seed).drop(columns="phase")
    parts = {"year": bars[:-780], "day": bars[-780:-390]} | ({} if seed else {"one": bars[-390:]})
    for name, rows in parts.items():
        (scratch / name).mkdir(exist_ok=True)
        rows.to_parquet(scratch / name / f"S{seed:04}.parquet")


def command(trees, scratch, stocks):
    """The command on simulated stock-years in Parquet, with all files and links, on all cores. Timed once."""
    Parallel(-1)(delayed(_write_stock)(scratch, seed) for seed in range(stocks))

    def timed(tree, verb, files, out):
        call = python(tree, "-m", "mphase_gpu", verb, scratch / files, "--out", scratch / out)
        return once(partial(subprocess.run, **call, check=True, capture_output=True))

    then, now = timed(trees[0], "decode", "year", "then"), timed(trees[1], "decode", "year", "now")
    # A single stock's update is all start-up, summary and links.
    update, one = (timed(trees[1], "update", files, "now") for files in ("day", "one"))
    yield "stocks", "release, s", "now, s", "speed", "update by a day, s", "share of a decode", "of one stock"
    yield (
        stocks,
        f"{then:.0f}",
        f"{now:.0f}",
        f"{then / now:.1f}×",
        f"{update:.0f}",
        f"{update / now:.2f}",
        f"{one / now:.2f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", type=Path)
    parser.add_argument("--stocks", type=int, default=500)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (old := Path(folder, "release")).mkdir()
        subprocess.run(
            ["tar", "-xC", old], input=subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT), check=True
        )
        print_table(fits.__doc__, fits((old, ROOT), Path(folder), options.real))
        print_table(command.__doc__, command((old, ROOT), Path(folder), options.stocks))
