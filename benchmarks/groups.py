"""Whether groups and leaders repeat: python -m benchmarks.groups FOLDER SECTORS.csv [--design]

The folder holds a file of daily bars for each stock, and the table has the columns symbol and sector. Every second
file, from the first, was used in the design; by default the others are reported.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

import mphase_gpu as mp

from .tables import print_table


def plain_groups(prices, count):
    """Average linkage of the returns less their regression on the market."""
    returns = prices.pct_change(fill_method=None)
    market = returns.mean(axis=1)
    residuals = returns.apply(lambda own: own - market * own.cov(market) / market[own.notna()].var())
    distances = 1 - residuals.corr().fillna(0).to_numpy()
    tree = hierarchy.linkage(hierarchy.distance.squareform(distances, checks=False), "average")
    return pd.Series(hierarchy.fcluster(tree, count, "maxclust"), prices.columns)


def agreement(first, second):
    """A stock with no group is a group of its own."""
    names = first.index.intersection(second.index)
    codes = ([f"alone {name}" if pd.isna(own[name]) else str(own[name]) for name in names] for own in (first, second))
    return f"{adjusted_rand_score(*codes):.2f}"


def leads(market):
    led = market.links[market.links["leader"].fillna("") != ""]
    return set(zip(led["stock_a"], led["stock_b"], led["leader"], strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sectors", type=Path)
    parser.add_argument("--design", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = sorted(options.folder.iterdir())[not options.design :: 2]
    prices = pd.DataFrame({path.stem: mp.market.read_bars(path)["close"] for path in paths})
    sectors, middle = pd.read_csv(options.sectors, index_col="symbol")["sector"], len(prices) // 2
    spans = [own.dropna(axis=1, thresh=500) for own in (prices, prices[:middle], prices[middle:])]
    markets = [mp.decode_market(own, pages=False) for own in spans]
    methods = {
        "mp.decode_market": [market.groups for market in markets],
        "clusters of residual returns, told the number of sectors": [
            plain_groups(own, sectors.nunique()) for own in spans
        ],
    }
    rows = ([name, agreement(whole, sectors), agreement(*halves)] for name, (whole, *halves) in methods.items())
    print_table(
        f"Adjusted Rand index, {len(paths)} stocks", [["method", "against the sectors", "between the halves"], *rows]
    )
    print("Leaders named in the whole history and in each half:", *(len(leads(market)) for market in markets))
