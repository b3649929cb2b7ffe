import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import mphase_gpu as mp

X = mp.market.triplet(mp.datasets.minute_bars(6)).rename(columns={"volume": r"$\bad{$"})
MODEL = mp.PhaseDecoder().fit(X)


@pytest.fixture(autouse=True)
def _draws_cleanly():
    before = dict(matplotlib.rcParams)
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def test_the_series_is_shaded_by_phase_with_day_marks_and_no_nights():
    ax = mp.plot.series(X, MODEL.labels_, ax=pyplot.subplots()[1])
    (shading,) = ax.images[0].get_array()
    assert np.mean(shading[:, 0] > shading[:, 2]) == pytest.approx(MODEL.labels_.mean(), abs=0.01)
    assert ax.get_xlim() == (0, len(X)) and [line[0, 0] for line in ax.collections[0].get_segments()] == [
        360,
        720,
        1080,
        1440,
        1800,
    ]


def test_a_long_series_draws_few_points():
    rows = np.random.default_rng(0).standard_normal((300_000, 2))
    labels = np.arange(len(rows)) // 700 % 2
    assert max(len(line.get_xdata()) for line in mp.plot.series(rows, labels).lines) <= 4000
    assert len(mp.plot.scatter(rows, labels)[0].collections[0].get_offsets()) == 5000


def test_distributions():
    assert len(mp.plot.scatter(X, MODEL.labels_)) == len(mp.plot.densities(X, MODEL.labels_)) == 3
    heights = [bar.get_height() for bar in mp.plot.tail_delta(X, MODEL.labels_).patches]
    assert heights == mp.market.tail_delta(X, MODEL.labels_).to_numpy().T.ravel().tolist()
    heaviest = mp.plot.balls(MODEL, X, top=3).patches[0]
    assert heaviest.center == pytest.approx(MODEL.ball_centers_[MODEL.ball_weights_.argmax(), :2])


def test_geometric_waiting_times_lie_on_the_diagonal():
    labels = np.arange(40_000) // 5000 % 2
    events = np.random.default_rng(0).random(len(labels)) < np.where(labels, 0.3, 0.05)
    _, *phases = mp.plot.waiting_times(events, labels).lines
    assert len(phases) == 2 and all(abs(line.get_xdata() - line.get_ydata()).max() < 0.05 for line in phases)


def test_probabilities_and_emission():
    assert len(mp.plot.probabilities(MODEL).collections) == 2
    heat = mp.plot.emission(MODEL).images[0].get_array()
    assert heat.shape == (100, 1500) and np.isin(heat, MODEL.emission_matrix()).all()
