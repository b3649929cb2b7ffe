"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

from matplotlib import pyplot

import mphase_gpu as mp

X = mp.market.triplet(mp.datasets.minute_bars(days=10))
figure, ax = pyplot.subplots(figsize=(10, 2.8), layout="constrained")
mp.plot.series(X, mp.PhaseDecoder().fit_predict(X), ax=ax)
figure.savefig(Path(__file__).with_name("phases.png"), dpi=100, metadata={"Software": None})
