"""Draws the README's picture from the prices that come with the arch package: python docs/picture.py"""

from pathlib import Path

from arch.data import sp500
from matplotlib import pyplot

import mphase_gpu as mp

bars = sp500.load().rename(columns=str.lower)
X = mp.market.features(bars, "return")
figure, ax = pyplot.subplots(figsize=(10, 3), layout="constrained")
mp.plot.series(X.assign(price=bars["close"])[["price", "return"]], mp.PhaseDecoder().fit_predict(X), ax=ax)
ax.set_title("S&P 500", loc="left")
figure.savefig(Path(__file__).with_name("phases.png"), dpi=100, metadata={"Software": None})
