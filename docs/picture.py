"""Draws the docs' pictures, from the prices that come with the arch package: python docs/picture.py"""

from pathlib import Path

import numpy as np
from arch.data import sp500
from matplotlib import pyplot

import mphase_gpu as mp


def save(figure, name):
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=100, metadata={"Software": None})


def subplots(*grid, height=3, **options):
    return pyplot.subplots(*grid, figsize=(10, height), layout="constrained", **options)


def prices():
    bars = sp500.load().rename(columns=str.lower)
    X, (figure, ax) = mp.market.features(bars, "return"), subplots()
    mp.plot.series(X.assign(price=bars["close"])[["price", "return"]], mp.PhaseDecoder().fit_predict(X), ax=ax)
    ax.set_title("S&P 500", loc="left")
    save(figure, "phases")
    position, (figure, ax) = mp.walk_forward(X, window=1000)[0].shift(1).dropna(), subplots()
    for name, share in {"always in": 1, "by phase": position}.items():
        ax.plot(np.exp((share * X["return"][position.index]).cumsum()), label=name, linewidth=1)
    ax.set_ylabel("value of 1 invested")
    ax.legend(frameon=False)
    save(figure, "backtest")


def events():
    x = np.random.default_rng(3).standard_normal(600) * np.repeat([1, 2.5, 1, 2.5, 1], [150, 90, 170, 70, 120])
    marks, (figure, (top, bottom)) = mp.excursions(x), subplots(2, sharex=True, height_ratios=[3, 1])
    top.plot(x, color="0.6", linewidth=0.7)
    top.plot(rows := np.flatnonzero(marks), x[rows], ".", color="#D55E00")
    top.set_ylabel("value")
    bottom.fill_between(range(600), mp.hfs(marks).dense, step="mid", color="#E69F00", alpha=0.3, label="dense stretch")
    bottom.vlines(rows, 0, 1, color="#D55E00", linewidth=0.8, label="event")
    bottom.set(yticks=[], xlabel="row")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    save(figure, "events")


def balls():
    X, (figure, (left, middle, right)) = (
        mp.datasets.make("case2")[0],
        subplots(1, 3, height=3.4, width_ratios=[3, 4, 2]),
    )
    model = mp.PhaseDecoder(refine=False).fit(X)
    mp.plot.balls(model, X, top=6, ax=left)
    mp.plot.emission(model, ax=middle)
    right.plot(np.sort(model.ball_weights_)[::-1])
    right.set(xlabel="ball, heaviest first", ylabel="weight", ylim=0)
    save(figure, "balls")


if __name__ == "__main__":
    for draw in (prices, events, balls):
        draw()
