"""Forecasts of risk against the usual ones, on daily bars of your own: python -m benchmarks.risk FOLDER [--design]

Every second file, from the first, was used to design the forecast; by default the others are reported. From row 1,000
on, each peer is fitted every 252 rows on the last 2,000 at most.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from joblib import Parallel, delayed
from scipy import optimize, special, stats

import mphase_gpu as mp
from mphase_gpu.market.forecasting import variance as ours
from mphase_gpu.market.forecasting.carry import Carry
from mphase_gpu.market.forecasting.fitting import gamma_regression
from mphase_gpu.market.forecasting.risk import moves_of
from mphase_gpu.market.moves import RANGE, SPAN
from mphase_gpu.panel.panel import Panel

from .tables import print_table

FIRST, WINDOW, STEP, LEVEL, HORIZONS = 1000, 2000, 252, 0.01, (1, 21)


def refits(n_rows):
    return [(slice(max(today - WINDOW, 22), today), slice(today, today + STEP)) for today in range(FIRST, n_rows, STEP)]


def following(values, horizon):
    return pd.Series(values).rolling(horizon).mean().shift(-horizon).to_numpy()


def simulated_tail(returns, variance):
    """Filtered historical simulation."""
    scaled, tail = np.append(np.nan, returns[1:] / np.sqrt(variance[:-1])), np.full((2, len(returns)), np.nan)
    for past, coming in refits(len(returns)):
        quantile = np.nanquantile(scaled[past], LEVEL)
        tail[:, coming] = np.outer([quantile, scaled[past][scaled[past] <= quantile].mean()], np.sqrt(variance[coming]))
    return tail


def ewma(returns, _):
    variance = pd.Series(returns**2).ewm(alpha=0.06).mean().to_numpy() + 1e-10
    return variance, variance, *simulated_tail(returns, variance)


def har(returns, ranges):
    """On the squared range over 1, 5 and 22 days, with weights that are not negative and minimise QLIKE."""
    x = np.column_stack(
        [np.ones(len(ranges)), *(pd.Series(ranges**2).rolling(n, min_periods=1).mean() * 1e4 for n in (1, 5, 22))]
    )
    found = np.full((4, len(returns)), np.nan)
    for line, horizon in zip(found, HORIZONS, strict=False):
        y = following(returns**2, horizon) * 1e4
        for past, coming in refits(len(returns)):
            a, b = x[past][:-horizon], y[past][:-horizon]

            def loss(w, a=a, b=b):
                return (np.log(h := a @ w) + b / h).mean(), a.T @ (1 / h - b / h**2) / len(b)

            line[coming] = (
                x[coming] @ optimize.minimize(loss, [0.3, 0.1, 0.1, 0.2], jac=True, bounds=[(1e-3, None)] * 4).x / 1e4
            )
    return found


def gjr(returns, _):
    found = np.full((4, len(returns)), np.nan)
    for past, coming in refits(len(returns)):
        model = arch_model(100 * returns[past.start : coming.stop], mean="Zero", o=1, dist="t", rescale=False)
        fit = model.fit(last_obs=past.stop - past.start, disp="off", show_warning=False)
        paths, nu = fit.forecast(horizon=21, start=past.stop - past.start).variance.to_numpy() / 1e4, fit.params["nu"]
        point, scale = stats.t.ppf(LEVEL, nu), np.sqrt(paths[:, 0] * (nu - 2) / nu)
        shortfall = -stats.t.pdf(point, nu) * (nu + point**2) / ((nu - 1) * LEVEL)
        found[:, coming] = paths[:, 0], paths.mean(axis=1), point * scale, shortfall * scale
    return found


def moves(bars):
    """The rows that have a return, each taken to be of one day."""
    rows = moves_of(Panel.of_frame(bars))[0]
    rows = rows.select(~np.isnan(rows["return"]))
    return rows.with_columns(rows.columns | {SPAN: np.ones(rows.layout.n_rows, np.int8)})


def problems_of(rows):
    return ours.problems(Carry(rows.layout), rows, ours.PLANS[False], set(HORIZONS))


def with_phases(rows):
    """The same forecast, with the online chances of three phases of the scaled return and range as regressors."""
    problems = problems_of(rows)
    cleaned, ranges = problems[1].returns, rows[RANGE]
    scale = np.sqrt(pd.Series(ranges**2).ewm(alpha=0.03).mean().shift().bfill().to_numpy()) + 1e-6
    chances = mp.walk_forward(
        np.column_stack([cleaned, ranges]) / scale[:, None], mp.PhaseDecoder(3), window=750, step=STEP
    )
    more = 3 * (np.nan_to_num(chances, nan=1 / 3) - 1 / 3)
    wider = {horizon: problem._replace(x=np.vstack([problem.x, more.T])) for horizon, problem in problems.items()}
    short, long = (ours.forecasts(wider[h], ours.PLANS[False], LEVEL) for h in HORIZONS)
    return short[0], long[0], *short[1:]


def product(bars):
    short, long = (mp.market.risk(bars, horizon, LEVEL)[1:] for horizon in HORIZONS)
    return short["variance"], long["variance"], short["value_at_risk"], short["expected_shortfall"]


def scores(path):
    warnings.simplefilter("ignore")
    bars = mp.market.read_bars(path)
    times, rows = bars.index[1:], moves(bars)
    returns, ranges = rows["return"], rows[RANGE]
    if len(returns) < FIRST + STEP:
        return None
    methods = {
        "mp.market.risk": product(bars),
        "with phases added": with_phases(rows),
        "on closes alone": product(bars[["close"]]),
        "HAR on the range": har(returns, ranges),
        "GJR-GARCH, t errors": gjr(returns, ranges),
        "EWMA(0.94), filtered historical simulation": ewma(returns, ranges),
    }
    if np.isnan(np.asarray(methods["mp.market.risk"][0])[FIRST:]).any():  # too few of its first rows traded
        return None
    found, coming = {}, following(returns, 1)[FIRST:-1]
    for name, lines in methods.items():
        short, long, quantile, shortfall = (np.asarray(line)[FIRST:-1] for line in lines)
        day, month = (
            np.log(h) + following(returns**2, n)[FIRST:-1] / h for h, n in zip((short, long), HORIZONS, strict=True)
        )
        hits, years = coming <= quantile, times.year[FIRST:-1]
        fz0 = -(hits * (quantile - coming)) / (LEVEL * shortfall) + quantile / shortfall + np.log(-shortfall) - 1
        rate = hits.mean() if np.isfinite(quantile).all() else np.nan
        kupiec = 2 * len(hits) * (special.rel_entr(rate, LEVEL) + special.rel_entr(1 - rate, 1 - LEVEL))
        crises = {f"in {year}": day[years == year].mean() for year in (2008, 2020)}
        found[name] = {"1 day": day.mean(), "21 days": np.nanmean(month), **crises, "FZ0": fz0.mean()}
        found[name] |= {"hits": rate, "Kupiec": np.nan if np.isnan(rate) else kupiec < stats.chi2.ppf(0.95, 1)}
    table = pd.DataFrame(found).T.astype(float)
    table["ahead of GJR"] = table["1 day"] < table["1 day"].iloc[-2]
    table.iloc[:, :4] -= table.iloc[-1, :4].to_numpy(float)
    return table.assign(FZ0=table["FZ0"] - table["FZ0"].iloc[-2])


def hits_over_days(path, horizon):
    """Of the summed return: below the 1% bound, above the 99% one, and all days."""
    warnings.simplefilter("ignore")
    bars = mp.market.read_bars(path)
    coming = np.log(bars["close"]).diff(horizon).shift(-horizon)[FIRST:].dropna()
    low, high = (
        mp.market.risk(bars, horizon, level)["horizon_value_at_risk"][coming.index] for level in (LEVEL, 1 - LEVEL)
    )
    return (coming < low).sum(), (coming > high).sum(), len(coming)


def horizons(paths):
    yield "days", "below the 1% bound", "above the 99% bound"
    for horizon in (1, 5, 10, 21):
        *hits, n_days = np.sum(Parallel(-1)(delayed(hits_over_days)(path, horizon) for path in paths), axis=0)
        yield horizon, *(f"{count / n_days:.2%}" for count in hits)


def _hits(bars):
    """Whether each return fell below its 1% bound, and the time since the bar before."""
    returns = mp.market.features(bars, "return", hours="all")["return"]
    bounds = mp.market.risk(bars)["value_at_risk"].shift()[returns.index].dropna()
    return returns[bounds.index] < bounds, bars.index.to_series().diff()[bounds.index]


def hits_at_the_opening(path):
    """Of US stock bars."""
    warnings.simplefilter("ignore")
    bars = mp.market.read_bars(path)
    in_session, _ = _hits(bars.between_time("09:30", "16:00", inclusive="left"))
    is_first = ~in_session.index.normalize().duplicated()
    whole, waits = _hits(bars)
    is_opening, is_next = whole.index.strftime("%H:%M") == "09:30", waits == waits.median()
    return {
        "the session alone: its first bar": in_session[is_first],
        "its other bars": in_session[~is_first],
        "with the early hours: 09:30, straight after a bar": whole[is_opening & is_next],
        "09:30, after a gap in the early hours": whole[is_opening & ~is_next & (waits < pd.Timedelta(hours=6))],
    }


def openings(paths):
    yield "bars", "count", "below the 1% bound"
    stocks = Parallel(-1)(map(delayed(hits_at_the_opening), paths))
    for name in stocks[0]:
        hits = np.concatenate([stock[name] for stock in stocks])
        yield name, f"{len(hits):,}", f"{hits.mean():.1%}" if len(hits) else ""


def usual(paths):
    """The pooled coefficients in mphase_gpu/market/forecasting/fitting.py."""
    stocks = [mp.market.read_bars(path) for path in paths]
    for has_ranges in (True, False):
        rows = [moves(bars if has_ranges else bars[["close"]]) for bars in stocks]
        found = [problems_of(own) for own in rows if np.mean(own["return"] == 0) < 0.1]
        for horizon in HORIZONS:
            x, y = (
                np.hstack([getattr(each[horizon], part)[..., 250:-horizon] for each in found])[None] for part in "xy"
            )
            print(
                has_ranges,
                horizon,
                gamma_regression(x, y, y >= 0, np.zeros((1, x.shape[1])), 10, 60)[0].round(3).tolist(),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", metavar="FOLDER", help="or files, which are all reported")
    parser.add_argument("--design", action="store_true", help="report the half that was used in the design")
    parser.add_argument("--usual", action="store_true", help="print that half's pooled coefficients")
    parser.add_argument("--horizons", action="store_true", help="print how often horizon_value_at_risk is hit")
    parser.add_argument("--openings", action="store_true", help="the same for the opening bar, of intraday files")
    options = parser.parse_args()
    files = options.paths
    if files[0].is_dir():
        files = sorted(files[0].iterdir())[not (options.design or options.usual) :: 2]
    if options.usual:
        usual(files)
    elif options.openings:
        print_table(f"{len(files)} stocks", openings(files))
    elif options.horizons:
        print_table(f"{len(files)} stocks", horizons(files))
    else:
        tables = [table for table in Parallel(-1)(map(delayed(scores), files)) if table is not None]
        means = pd.concat(tables).astype(float).groupby(level=0, sort=False).mean()
        forms = ["{:+.3f}"] * 5 + ["{:.2%}", "{:.0%}", "{:.0%}"]
        rows = (
            [name, *("" if np.isnan(cell) else form.format(cell) for form, cell in zip(forms, row, strict=True))]
            for name, row in means.iterrows()
        )
        print_table(f"{len(tables)} stocks. QLIKE is less EWMA's, and FZ0 less GJR's.", [["method", *means], *rows])
