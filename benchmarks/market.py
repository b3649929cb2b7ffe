"""The command's time and memory, by workers on a simulated market or by stocks on daily bars of your own.

python -m benchmarks.market [--stocks 500] [--workers 1 2] | --daily FOLDER
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from joblib import Parallel, delayed

import mphase_gpu as mp
from mphase_gpu.support.host import core_count

from .tables import print_table


def write_stock(folder: Path, seed: int) -> None:
    mp.datasets.minute_bars(252, seed).drop(columns="phase").to_parquet(folder / f"S{seed:04}.parquet")


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    stolen_seconds: float  # that a virtual machine waited for its host
    command_bytes: int
    worker_bytes: int
    links: int
    across_seconds: float  # after the last stock was written


def stolen() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def measure(folder: str, workers: int) -> Run:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "mphase_gpu", "decode", folder, "--out", out, "--workers", str(workers)]
        began, peaks, cpu = time.perf_counter(), dict[int, int](), dict[int, float]()
        stolen_before, polls, members = stolen(), count(), list[psutil.Process]()
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                # Finding the children costs more than the rest, and the watching must not slow the run.
                members = members if next(polls) % 8 else [process, *process.children(recursive=True)]
                for member in members:
                    peaks[member.pid] = max(peaks.get(member.pid, 0), member.memory_info().rss)
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            time.sleep(0.25)
        seconds = time.perf_counter() - began
        if process.returncode:
            raise RuntimeError(f"The command ended with code {process.returncode}.")
        across = time.time() - max(path.stat().st_mtime for path in Path(out).glob("*/result.json"))
        links = len(Path(out, "links.csv").read_text().splitlines()) - 1
    return Run(
        seconds,
        sum(cpu.values()),
        stolen() - stolen_before,
        peaks.pop(process.pid),
        max(peaks.values(), default=0),
        links,
        across,
    )


def rows(options: argparse.Namespace, folder: str) -> Iterator[tuple[object, ...]]:
    """The counts take turns, since a shared machine's speed drifts from one minute to the next."""
    yield (
        *("round", "workers", "seconds", "stocks a second", "against the first", "cores busy", "cores stolen"),
        *("command, MB", "largest worker, MB", "false links"),
    )
    for number in range(1, options.rounds + 1):
        runs = [measure(folder, workers) for workers in options.workers]
        for workers, run in zip(options.workers, runs, strict=True):
            yield (
                *(number, workers, f"{run.seconds:.0f}", f"{options.stocks / run.seconds:.1f}"),
                f"{runs[0].seconds / run.seconds:.2f}×",
                *(f"{spent / run.seconds:.2f}" for spent in (run.cpu_seconds, run.stolen_seconds)),
                *(f"{size / 1e6:,.0f}" if size else "none" for size in (run.command_bytes, run.worker_bytes)),
                run.links,
            )


def write_copies(folder: Path, path: Path, copies: range) -> None:
    """Each copy has the stock's days and its returns in another order, which is one for all stocks of that copy."""
    close = mp.market.read_bars(path)["close"]
    returns = np.diff(np.log(close), prepend=np.log(close.iloc[0]))
    for copy in copies:
        prices = pd.DataFrame({"close": close.iloc[0] * np.exp(np.roll(returns, 487 * copy).cumsum())}, close.index)
        prices.to_parquet(folder / f"{path.stem}-{copy}.parquet")


def growth(daily: Path, folder: str) -> Iterator[tuple[object, ...]]:
    yield "stocks", "seconds", "of those, across stocks", "command, MB", "largest worker, MB", "links"
    paths = sorted(daily.iterdir())
    for copies in (range(1), range(1, 10)):
        Parallel(-1)(delayed(write_copies)(Path(folder), path, copies) for path in paths)
        run = measure(folder, core_count())
        sizes = (f"{size / 1e6:,.0f}" for size in (run.command_bytes, run.worker_bytes))
        yield f"{len(paths) * copies.stop:,}", f"{run.seconds:.0f}", f"{run.across_seconds:.1f}", *sizes, run.links


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=500)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--daily", type=Path, help="a folder of daily bars")
    arguments = parser.parse_args()
    mp.PhaseDecoder().fit(mp.datasets.make("case2")[0])  # so that no run pays for compiling
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.daily:
            print_table("Daily closes, and ten times as many.", growth(arguments.daily, scratch))
        else:
            Parallel(-1)(delayed(write_stock)(Path(scratch), seed) for seed in range(arguments.stocks))
            print_table(f"{arguments.stocks} independent stocks, a year of minutes each.", rows(arguments, scratch))
