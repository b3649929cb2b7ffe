"""Series that need one of the decoder's options: short stays, few rows, or blank cells."""

import numpy as np


def chain(rng, stays, n_rows):
    """Two phases, with the given mean stays."""
    phases = np.zeros(n_rows, int)
    for row, chance in enumerate(rng.random(n_rows - 1), 1):
        phases[row] = phases[row - 1] ^ (chance < 1 / stays[phases[row - 1]])
    return phases


def short_stays(seed):
    rng = np.random.default_rng(seed)
    phases = chain(rng, (2, 3), 3000)
    return (5 * phases + rng.standard_normal(3000))[:, None], phases


def quarters(seed):
    """Growth with recessions of about four quarters, after Hamilton (1989)."""
    rng = np.random.default_rng(seed)
    phases = chain(rng, (10, 4), n_rows := rng.integers(135, 201))
    return (np.where(phases, -0.4, 1.2) + 0.75 * rng.standard_normal(n_rows))[:, None], phases


def blank_cells(seed):
    rng = np.random.default_rng(seed)
    phases = chain(rng, (150, 100), 3000)
    rows = (rng.standard_t(6, (3000, 10)) + 0.7 * rng.standard_normal((3000, 1))) * (1 + 0.6 * phases[:, None])
    return np.where(rng.random(rows.shape) < 0.1, np.nan, rows), phases


SERIES = {
    "stays of 2 and 3 rows": (short_stays, {"shortest_stay": 1}),
    "135 to 200 quarters": (quarters, {"shortest_stay": 1}),
    "10% of ten columns' cells blank": (blank_cells, {"missing": "partial"}),
}
