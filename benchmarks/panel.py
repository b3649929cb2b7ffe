"""What a market costs around its fit, on one core (Linux).

python -m benchmarks.panel DAILY_FOLDER [TABLE ...]

Daily closes are those of the folder's stocks, of uneven length, taken again with their returns turned round in time
where more are needed.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mphase_gpu as mp

from .release import ROOT, checked_out, python
from .speed import medians
from .tables import print_table

_FEED = """
import sys, time, warnings, numpy as np, pandas as pd, mphase_gpu as mp
warnings.simplefilter("ignore")
prices, n_bars, seconds = pd.read_pickle(sys.argv[1]), int(sys.argv[2]), []
market = mp.decode_market(prices[:-n_bars], workers=1)
market.today
for row in range(len(prices) - n_bars, len(prices)):
    began = time.perf_counter()
    market.update(prices[row : row + 1])
    market.today
    seconds.append(time.perf_counter() - began)
print(np.median(seconds), np.mean(seconds[1:]))
"""
_PEAK = """
import re, sys, time, warnings, pandas as pd, psutil, mphase_gpu as mp
warnings.simplefilter("ignore")
prices, options = pd.read_pickle(sys.argv[1]), dict(zip(("out", "format"), sys.argv[2:]))
mp.decode_market(prices.iloc[:3000, :3]).today
before, began = psutil.Process().memory_info().rss, time.perf_counter()
market = mp.decode_market(prices[:-1], **options)
market.today
decoded = time.perf_counter()
market.update(prices[-1:])
market.today
# ru_maxrss would start at the parent's peak.
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(decoded - began, time.perf_counter() - decoded, (peak - before) / 1e6)
"""


def closes(folder, n_stocks, n_days):
    real = pd.DataFrame({path.stem: mp.market.read_bars(path)["close"] for path in sorted(folder.iterdir())})
    returns, columns = np.log(real).diff(), {}
    for at in range(n_stocks):
        turn, own = at // real.shape[1], returns.iloc[:, at % real.shape[1]].dropna().to_numpy()
        length = min(round(len(own) * n_days / 5000), n_days)
        own = np.resize(np.roll(own, 97 * turn)[::-1], length)[::-1]
        columns[f"S{at:05}"] = np.append(np.full(n_days - length, np.nan), 100 * np.exp(np.cumsum(own - own.mean())))
    return pd.DataFrame(columns, pd.bdate_range(end="2023-06-30", periods=n_days))


def around(options, _):
    """Seconds, and their ratio to decode_many of the same rows."""
    prices = closes(options.daily, 400, 5000)
    returns = np.log(prices).diff()
    bars = {f"S{seed}": mp.datasets.minute_bars(252, seed).drop(columns="phase") for seed in range(40)}
    triplets = {name: mp.market.triplet(own, deseasonalize=True) for name, own in bars.items()}
    works = {
        "400 stocks of 5,000 days, phases": (returns, lambda: mp.decode_market(prices).phases),
        "the same, today": (returns, lambda: mp.decode_market(prices).today),
        "40 stock-years of minutes, phases": (triplets, lambda: mp.decode_market(bars).phases),
    }
    yield "work", "decode_many", "decode_market", "ratio"
    for name, (rows, work) in works.items():
        fits, whole = medians([lambda rows=rows: mp.decode_many(rows), work], 5)
        yield name, f"{fits:.2f}", f"{whole:.2f}", f"{whole / fits:.2f}"


def _printed(tree, *arguments):
    return list(map(float, subprocess.check_output(**python(tree, "-c", *arguments)).split()))


def feed(options, scratch):
    """Milliseconds of one new bar for 400 stocks, and then today. The mean of 260 has a refit of risk in it."""
    old = checked_out(options.release, scratch)
    yield "days of history", "release", "median", "speed", "mean", "speed"
    for n_days in (1000, 5000):
        closes(options.daily, 400, n_days + 260).to_pickle(scratch / "prices")
        then, (median, mean) = (
            _printed(old, _FEED, scratch / "prices", 3)[0],
            _printed(ROOT, _FEED, scratch / "prices", 260),
        )
        yield (
            n_days,
            f"{1e3 * then:,.0f}",
            *(cell for now in (median, mean) for cell in (f"{1e3 * now:.0f}", f"{then / now:.0f}×")),
        )


def _peak(scratch, prices, *options):
    prices.to_pickle(scratch / "prices")
    decode, night, peak = _printed(ROOT, _PEAK, scratch / "prices", *options)
    return f"{decode:.1f}", f"{night:.2f}", f"{peak:,.0f}"


def growth(options, scratch):
    """In memory: seconds up to today, those of one more bar, and the peak MB that they add to a fresh process."""
    yield "stocks", "days", "decode", "a bar", "MB"
    for n_stocks, n_days in ((400, 5000), (4000, 5000), (400, 50_000)):
        yield n_stocks, n_days, *_peak(scratch, closes(options.daily, n_stocks, n_days))


def large(options, scratch):
    """5,000 daily stocks with a folder: seconds, peak MB (mapped files count), and MB on disk."""
    prices = closes(options.daily, 5000, 5000)
    yield "format", "decode", "a night", "memory", "disk", "open_market(path).today"
    for form in ("store", "csv"):
        found, began = _peak(scratch, prices, scratch / form, form), time.perf_counter()
        assert len(mp.open_market(scratch / form).today) == 5000
        opening, size = time.perf_counter() - began, sum(path.stat().st_size for path in (scratch / form).rglob("*"))
        yield form, *found, f"{size / 1e6:,.0f}", f"{opening:.2f}"


if __name__ == "__main__":
    tables = {each.__name__: each for each in (around, feed, growth, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("daily", type=Path, metavar="DAILY_FOLDER")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(tables)}; by default all")
    parser.add_argument("--release", type=Path, help="a checkout of the last one, whose kernels are compiled already")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    for table in map(tables.__getitem__, arguments.tables or tables):
        with tempfile.TemporaryDirectory() as folder:
            print_table(table.__doc__, table(arguments, Path(folder)))
