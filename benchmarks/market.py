"""The command on a simulated market in Parquet: python -m benchmarks.market [--stocks 500] [--workers 1 2]"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from joblib import Parallel, delayed

import mphase_gpu as mp

from .tables import print_table


def write_stock(folder, seed):
    mp.datasets.minute_bars(252, seed).drop(columns="phase").to_parquet(folder / f"S{seed:04}.parquet")


def measure(folder, workers):
    """Seconds, and the peak memory of the command and of its largest worker."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "mphase_gpu",
            "decode",
            folder,
            "--out",
            out,
            "--workers",
            str(workers),
        ]
        began, peaks = time.perf_counter(), {}
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                for member in (process, *process.children(recursive=True)):
                    peaks[member.pid] = max(peaks.get(member.pid, 0), member.memory_info().rss)
            time.sleep(0.25)
        seconds = time.perf_counter() - began
        if process.returncode:
            raise RuntimeError(f"The command ended with code {process.returncode}.")
        links = len(Path(out, "links.csv").read_text().splitlines()) - 1
    return seconds, peaks.pop(process.pid), max(peaks.values(), default=0), links


def rows(options, folder):
    yield (
        "workers",
        "seconds",
        "stocks a second",
        "against the first",
        "command, MB",
        "largest worker, MB",
        "false links",
    )
    first = None
    for workers in options.workers:
        seconds, own, worker, links = measure(folder, workers)
        first = first or seconds
        memory = f"{own / 1e6:,.0f}", f"{worker / 1e6:,.0f}" if worker else "the command itself"
        yield (
            workers,
            f"{seconds:.0f}",
            f"{options.stocks / seconds:.1f}",
            f"{first / seconds:.2f}×",
            *memory,
            links,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=500)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        Parallel(-1)(delayed(write_stock)(Path(scratch), seed) for seed in range(arguments.stocks))
        print_table(f"{arguments.stocks} independent stocks, a year of minutes each.", rows(arguments, scratch))
