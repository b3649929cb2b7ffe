"""Wrote the files in release_3/. It runs only on commit 26ba514, and those files must never be written again.

git archive 26ba514 | tar -x -C RELEASE && cd RELEASE && PYTHONPATH=. python THIS_FILE OUT
"""

import pickle
import shutil
import sys
import warnings
from pathlib import Path

import pandas as pd

import mphase_gpu as mp
from tests.markets import daily_bars
from tests.promises.make_release_1 import write_models

VIEWS = ("today", "phases", "volatile", "links")


def nights_of(name):
    """The options of a market; and its first rows, a night that it was given, and one that is left to give."""
    if name in ("csv", "parquet", "joint"):
        bars = {stock: daily_bars(460, seed).round(3) for seed, stock in enumerate(["A", 7203, "BRK/B"])}
        nights = [
            {stock: own[rows] for stock, own in bars.items()} for rows in map(slice, (0, 400, 430), (400, 430, 460))
        ]
        if name == "joint":
            return {"joint": True}, *nights
        late = daily_bars(560, 3).round(3).shift(-100, freq="B")
        nights[1]["LATE"], nights[2]["LATE"] = late[420:530], late[530:]
        return {"format": name}, *nights
    bars = mp.datasets.minute_bars(14).drop(columns="phase").round(3)
    options = {"resample": "5min", "deseasonalize": True, "columns": "return,range", "lags": 1}
    return options, {"M": bars[:4680]}, {"M": bars[4680:5002]}, {"M": bars[5002:]}


def write_market(out, name):
    """With what it showed, and what it showed after the last night."""
    options, first, second, third = nights_of(name)
    market = mp.decode_market(first, out=out / name, pages=False, balls=12, **options)
    market.update(second)
    (out / name / "index.html").unlink(missing_ok=True)  # it is large, and nothing reads it
    for view in VIEWS:
        pd.DataFrame(getattr(market, view)).to_csv(out / f"{name}.{view}.csv")
    later = mp.open_market(shutil.copytree(out / name, out / "scratch"))
    later.update(third)
    later.volatile.to_csv(out / f"{name}.later.csv")
    shutil.rmtree(out / "scratch")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    (folder / "models").mkdir(parents=True)
    write_models(folder / "models")
    for zoned in (folder / "models").glob("zone_*"):
        zoned.unlink()
    for market_name in ("csv", "parquet", "joint", "intraday"):
        write_market(folder, market_name)
    # A pickle holds the folder's whole path, so this one is given a path that suits any clone.
    opened = mp.open_market(folder / "csv")
    opened.path = "csv"
    (folder / "market.pickle").write_bytes(pickle.dumps(opened))
