"""``mphase update``."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from ..report.told import RegimeSummary, StockReport
from ..support.startup import lasting_imports
from ..support.words import phase_word
from . import options as flag
from .terminal import MOST_LISTED, SOME_FAILED, complain, plain_errors, progress_bar, say, say_commonest
from .workers import ready_workers

_MOST_CHANGES = 6
_STATUSES = {
    "updated": "updated",
    "refitted": "refitted",
    "decoded": "new and decoded",
    "skipped": "with nothing new",
    "waiting": "new and waiting for history",
    "revised": "revised",
    "failed": "failed",
}


def update(
    inputs: Annotated[
        list[Path], typer.Argument(help="Whole histories, or only the new rows.", metavar="FILE_OR_FOLDER...")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="A folder that mphase decode made.", metavar="DIR")],
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit again, starting from the saved model. The old result is kept.")
    ] = False,
    accept_jumps: Annotated[
        bool,
        typer.Option("--accept-jumps", help="Take a price that jumps as a split does, or a time that jumps a year."),
    ] = False,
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
    as_json: flag.Json = False,
) -> None:
    """Label new rows with each stock's saved model, append them, and say who changed phase."""
    options = {name: value for name, value in locals().items() if name not in ("inputs", "out", "as_json")}
    failures: list[int] = []
    ready_workers(inputs, workers, scheduler)
    with plain_errors(as_json), progress_bar("Updating") as progress:
        with lasting_imports():
            from ..runs import commands

        commands.update(
            inputs,
            out,
            progress,
            lambda told, regime: failures.append(_announce(*told, regime, out, as_json)),
            **options,
        )
    if failures[0]:
        raise typer.Exit(SOME_FAILED)


def _announce(
    stocks: list[StockReport], warnings: list[str], regime: RegimeSummary | None, out: Path, as_json: bool
) -> int:
    failed = complain(stocks, warnings)
    if as_json:
        changes = [{"name": stock["name"], **change} for stock in stocks for change in stock["changes"]]
        result = {"out": str(out), "failed": failed, "warnings": warnings, "changes": changes, "stocks": stocks}
        typer.echo(json.dumps(result | {"regime": regime}, indent=1))
    else:
        if regime:
            _say_regime(regime)
        _say_news(stocks, out)
    return failed


def _say_regime(regime: RegimeSummary) -> None:
    for change in regime["changes"][-_MOST_CHANGES:]:
        before, after = (phase_word(change[end], regime["phases"]) for end in ("from_phase", "to_phase"))
        say(f"The market as a whole: {before} to {after} at {change['time']}, probability {change['probability']:.2f}")


def _say_news(stocks: list[StockReport], out: Path) -> None:
    from ..report.findings import phase_name, risk_words

    for stock in stocks:
        changes = stock["changes"]
        if len(changes) > _MOST_CHANGES:
            say(f"{stock['name']}: {len(changes):,} changes of phase; --json lists them all. The last:")
        for change in changes[-_MOST_CHANGES:]:
            before, after = (
                phase_name(change[end], stock["phases"], stock["order_by"]) for end in ("from_phase", "to_phase")
            )
            say(f"{stock['name']}: {before} to {after} at {change['time']}, probability {change['probability']:.2f}")
        volatility, value_at_risk = stock.get("volatility"), stock.get("value_at_risk")
        if volatility and value_at_risk is not None and stock["new_rows"] and (changes or len(stocks) <= MOST_LISTED):
            say(f"{stock['name']}: {risk_words(volatility, value_at_risk)}")
    told = [stock | {"notes": stock["notes"] if stock["status"] == "waiting" else stock["news"]} for stock in stocks]
    say_commonest(told, "notes", named=len(stocks) > 1)
    say_commonest([stock for stock in stocks if not stock["error"]], "warnings", named=len(stocks) > 1)
    statuses = Counter(stock["status"] for stock in stocks)
    changed = sum(bool(stock["changes"]) for stock in stocks)
    counts = "; ".join(f"{statuses[status]:,} {meaning}" for status, meaning in _STATUSES.items() if statuses[status])
    say(f"{counts}. New rows: {sum(stock['new_rows'] for stock in stocks):,}. Stocks that changed phase: {changed:,}.")
    if statuses["refitted"] and (out / "replaced").exists():
        say(f"The earlier results are in {out / 'replaced'}.")
