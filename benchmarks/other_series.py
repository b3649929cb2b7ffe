"""Series outside ``mp.datasets``: other shapes, discrete data, idle columns, more phases, other lengths."""

import numpy as np


def _normal(rng, n, scale=(1, 1), correlation=0.0, mean=0.0):
    rows = rng.standard_normal((n, len(scale)))
    if correlation:
        rows[:, 1] = correlation * rows[:, 0] + np.sqrt(1 - correlation**2) * rows[:, 1]
    return rows * scale + mean


def _swap(rng, n, phase, idle=0):
    return _normal(rng, n, [(1, 1.5), (1.5, 1)][phase] + (1,) * idle, 0.2)


def _checkerboard(rng, n, phase):
    cells = rng.integers(4, size=(n, 2))
    wanted = np.where(rng.random(n) < 0.8, phase, 1 - phase)
    cells[:, 1] = (cells[:, 1] + (cells.sum(axis=1) + wanted) % 2) % 4
    return cells + rng.random((n, 2))


def _bimodal(rng, n, phase):
    rows = _normal(rng, n)
    if phase:
        rows[:, 0] = 0.9 * rng.choice([-1, 1], n) + np.sqrt(0.19) * rows[:, 0]
    return rows


def planted(rng, n, phase):
    """Up to six phases that differ in mean, scale or correlation."""
    forms = [
        {},
        {"mean": (2, 0)},
        {"mean": (0, 2), "correlation": 0.7},
        {"scale": (2.5, 2.5)},
        {"mean": (-2, -1), "correlation": -0.7},
        {"mean": (2, -2), "scale": (0.5, 1)},
    ]
    return _normal(rng, n, **forms[phase])


_USUAL = 2, 10, (200, 400)
# name: (draw, phases, segments, shortest and longest segment)
SERIES = {
    "skew": (lambda rng, n, p: (rng.gamma(4, size=(n, 2)) - 4) * (1 - 2 * p), *_USUAL),
    "bimodal": (_bimodal, *_USUAL),
    "tails": (lambda rng, n, p: rng.laplace(size=(n, 3)) / 2**0.5 if p else _normal(rng, n, (1,) * 3), *_USUAL),
    "checkerboard": (_checkerboard, *_USUAL),
    "counts": (lambda rng, n, p: rng.poisson(1 + 0.6 * p, (n, 3)), *_USUAL),
    "binary": (lambda rng, n, p: rng.random((n, 4)) < 0.2 + 0.15 * p, *_USUAL),
    "rounded": (lambda rng, n, p: _swap(rng, n, p).round(), *_USUAL),
    "mostly_zero": (lambda rng, n, p: _normal(rng, n, (1 + 2 * p,) * 2) * (rng.random((n, 1)) < 0.2), *_USUAL),
    "lognormal": (lambda rng, n, p: np.exp(1.5 * _swap(rng, n, p)), *_USUAL),
    "cauchy": (lambda rng, n, p: rng.standard_cauchy((n, 3)) * (1 + p, 1, 1), *_USUAL),
    "idle8": (lambda rng, n, p: _swap(rng, n, p, idle=8), *_USUAL),
    "idle28": (lambda rng, n, p: _swap(rng, n, p, idle=28), *_USUAL),
    "idle8_correlation": (lambda rng, n, p: _normal(rng, n, (1,) * 10, 0.6 * p - 0.3), *_USUAL),
    "idle18_correlation": (lambda rng, n, p: _normal(rng, n, (1,) * 20, p - 0.5), *_USUAL),
    "four_scales": (lambda rng, n, p: _normal(rng, n, (1.6**p,) * 2), 4, 16, (200, 400)),
    "six": (planted, 6, 18, (200, 400)),
    "length50": (_swap, 2, 60, (40, 60)),
    "length5000": (_swap, 2, 6, (4000, 6000)),
    "length5000_faint": (lambda rng, n, p: _normal(rng, n, correlation=0.15 * p), 2, 8, (4000, 6000)),
    "one_change": (_swap, 2, 2, (200, 400)),
}  # fmt: skip


def alternate(draw, n_phases, segments, lengths, seed):
    rng = np.random.default_rng(seed)
    phases, sizes = np.arange(segments) % n_phases, rng.integers(*lengths, size=segments)
    rows = np.concatenate([draw(rng, n, p) for n, p in zip(sizes, phases, strict=True)])
    return rows.astype(float), np.repeat(phases, sizes)


def make(name, seed):
    return alternate(*SERIES[name], seed)
