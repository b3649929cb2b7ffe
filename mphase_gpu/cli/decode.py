"""``mphase decode`` and ``mphase demo``."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ..support.startup import lasting_imports
from . import options as flag
from .terminal import conclude, plain_errors, progress_bar, say
from .workers import ready_workers

Out = Annotated[Path, typer.Option("--out", "-o", help="The folder for the results.", metavar="DIR")]


def decode(
    inputs: Annotated[list[Path], typer.Argument(help="Files, or folders of them.", metavar="FILE_OR_FOLDER...")],
    out: Out,
    columns: flag.Columns = None,
    joint: flag.Joint = False,
    concat: flag.Concat = False,
    hours: flag.Hours = "auto",
    resample: flag.Resample = None,
    deseasonalize: flag.Deseasonalize = None,
    phases: flag.Phases = "2",
    lags: flag.Lags = 0,
    refine: flag.Refine = True,
    balls: flag.Balls = 100,
    ball_fraction: flag.BallFraction = 0.1,
    penalty: flag.Penalty = "aic",
    min_run: flag.MinRun = "auto",
    min_duration: flag.MinDuration = 1,
    switch_odds: flag.SwitchOdds = 1,
    order_by: flag.OrderBy = None,
    shortest_stay: flag.ShortestStay = 10,
    missing: flag.Missing = "skip",
    transition: flag.Transition = None,
    weighting: flag.Weighting = "entropy",
    learning_rate: flag.LearningRate = 0.5,
    shuffle_window: flag.ShuffleWindow = 30,
    standardize: flag.Standardize = True,
    seed: flag.Seed = 0,
    symbol: flag.Symbol = None,
    timezone: flag.Timezone = None,
    names: flag.Names = None,
    date: flag.Date = None,
    date_order: flag.DateOrder = None,
    decimal: flag.Decimal = None,
    encoding: flag.Encoding = None,
    backend: flag.Backend = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    pages: flag.Pages = None,
    format: flag.Format = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
) -> None:
    """Decode each file, and write its labels, model and report. The same command resumes a run."""
    options = {name: value for name, value in locals().items() if name not in ("inputs", "out", "as_json")}
    options |= {name: flag.word_or_number(options[name]) for name in ("phases", "penalty", "min_run")}
    ready_workers(inputs, workers, scheduler)
    with plain_errors(as_json), progress_bar() as progress:
        with lasting_imports():
            from ..runs import commands

        options["order_by"] = int(order_by) if order_by and order_by.isdecimal() else order_by
        options["transition"] = transition and [
            list(map(flag.word_or_number, row.split(","))) for row in transition.split(";")
        ]
        stocks, warnings = commands.decode(inputs, out, progress, **options)
    conclude(stocks, warnings, out, as_json)


def demo(
    out: Out = Path("mphase-demo"),
    backend: flag.Backend = "auto",
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
) -> None:
    """Decode a month of simulated minute bars and write a report. Needs no file."""
    with plain_errors(as_json):
        from .. import datasets
        from ..export.ownership import set_aside
        from ..support.files import atomic_write

        bars = datasets.minute_bars()
        file = out / "demo.csv"
        content = bars.drop(columns="phase").to_csv().encode()
        if os.path.lexists(file) and not (file.is_file() and file.read_bytes() == content):
            if not overwrite:
                raise FileExistsError(f"{file} exists and is not the demo's. Choose another --out, or add --overwrite.")
            say(f"Warning: {set_aside(file, out)}", err=True)
        out.mkdir(parents=True, exist_ok=True)
        with atomic_write(file) as target:
            target.write(content)
    # For so few rows, compiling the kernels would take far longer than they save.
    decode([file], out, backend="numpy" if backend == "auto" else backend, overwrite=overwrite, as_json=as_json)
    if not as_json:
        from ..estimator.decoder import load

        labels = load(out / "demo" / "model.npz").labels_
        right = datasets.accuracy(bars["phase"][labels.index], labels)
        say(f"The bars in {file} are simulated, so their true phases are known: {right:.1%} of the labels are right.")
