"""What a walk forward is judged by. It needs none of the peers."""

import numpy as np
import pandas as pd

import mphase_gpu as mp

WINDOW, STEP, YEAR, MONTH = 1000, 250, 252, 21


def crash_days(returns):
    """Three of the last five moves are beyond three standard deviations of the window before them."""
    return ((returns.abs() > 3 * returns.rolling(WINDOW).std().shift()).rolling(5).sum() >= 3).to_numpy()


def explained(returns, signal):
    """R² of next month's log variance."""
    later = np.log(returns.pow(2).rolling(MONTH).mean().shift(-MONTH) + 1e-8)
    return np.nan_to_num(later[WINDOW:].corr(pd.Series(np.asarray(signal, float), returns.index)[WINDOW:]) ** 2)


def walk_counts(X, n_phases):
    """Crash days read as calm, of all; jumps of a half on refit days, of all; and on other days, of all."""
    top = mp.walk_forward(X, mp.PhaseDecoder(n_phases), window=WINDOW, step=STEP).iloc[:, -1].to_numpy()
    rows, crashes, jumps = np.arange(len(X)), crash_days(X["return"]), np.abs(np.diff(top, prepend=0)) > 0.5
    refits, others = (rows > WINDOW) & (rows % STEP == 0), (rows > WINDOW) & (rows % STEP > 0)
    counts = [(top[crashes] < 0.05).sum(), crashes.sum(), jumps[refits].sum(), refits.sum(), jumps[others].sum()]
    return *counts, others.sum(), explained(X["return"], top > 0.5)
