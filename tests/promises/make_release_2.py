"""Wrote the files in release_2/. It runs only on commit f737e0d, and those files must never be written again.

git archive f737e0d | tar -x -C RELEASE && cd RELEASE && PYTHONPATH=. python THIS_FILE OUT
"""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

import mphase_gpu as mp
from tests.markets import daily_bars
from tests.promises.make_release_1 import write_models


def command(*arguments):
    subprocess.run([sys.executable, "-m", "mphase_gpu", *map(str, arguments), "--no-pages"], check=True)


def write_crash(out):
    """A model for which three large falls read as calmer than three small ones."""
    for seed in range(100):
        returns = mp.market.returns(daily_bars(1500, seed))
        model, falls = mp.PhaseDecoder().fit(returns), np.array([[0.0] * 50 + [-size] * 3 for size in (0.04, 0.3)])
        small, large = (model.stream().update(rows)[-1, 1] for rows in falls)
        if small > 0.9 > 0.1 > large:
            model.save(out / "crash.npz")
            (out / "crash_stream.pickle").write_bytes(pickle.dumps(model.stream()))
            return
    raise RuntimeError("No such model.")


def write_markets(out):
    """A daily market that has had one update, and a stock of five-minute bars. Each has a night left to give."""
    for part in ("first", "second", "third"):
        (out / part).mkdir()
    for seed, name in enumerate("ABC"):
        bars = daily_bars(640, seed).round(3)
        for part, rows in (("first", bars[:600]), ("second", bars[600:620]), ("third", bars[620:])):
            rows.to_csv(out / part / f"{name}.csv")
    command("decode", out / "first", "--out", out / "market", "--balls", 12)
    command("update", out / "second", "--out", out / "market")
    bars = mp.datasets.minute_bars(16)[["close", "volume"]][::5]
    bars[:-78].to_csv(out / "minutes.csv")
    bars[-78:].to_csv(out / "next_minutes.csv")
    command("decode", out / "minutes.csv", "--out", out / "intraday", "--balls", 12)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "models").mkdir()
    write_models(folder / "models")
    for zoned in (folder / "models").glob("zone_*"):
        zoned.unlink()
    write_crash(folder / "models")
    write_markets(folder)
