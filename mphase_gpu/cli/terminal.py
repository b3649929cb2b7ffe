"""What the command prints. Results go to standard output; progress and errors to standard error."""

from __future__ import annotations

import json
import re
import sys
import time
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Literal

import typer

from ..report.told import StockReport
from ..support.startup import lasting_imports
from ..support.words import cause_of, listed

SOME_FAILED, CANNOT_RUN, INTERRUPTED = 1, 2, 130
MOST_LISTED = 10


def say(text: str, *, err: bool = False) -> None:
    """Text from a file must not steer the terminal."""
    typer.echo(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text), err=err)


@contextmanager
def plain_errors(as_json: bool) -> Iterator[None]:
    """A user's mistake becomes one line and an exit code, and a first compilation is announced."""
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
            with suppress(ImportError), lasting_imports():
                from ..backends.numba.tools.compiler import on_first_compile

                notice = "Compiling the CPU kernels. This happens once, and takes up to a minute."
                stack.enter_context(on_first_compile(lambda: say(notice, err=True)))
            yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        say("Interrupted. Finished results are kept, and the same command goes on from there.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    except (ValueError, OSError, MemoryError, ImportError, RuntimeError) as error:
        named = isinstance(error, OSError) and error.filename and f"{error.strerror}: {error.filename}"
        cause = named or str(error) or cause_of(error)
        say(f"Error: {cause}", err=True)
        if as_json:
            typer.echo(json.dumps({"error": cause}))
        raise typer.Exit(CANNOT_RUN) from None


def pace(history: list[tuple[float, int]], total: int) -> str:
    """Say the pace and the time left, from (seconds, stocks done) so far.

    Only the later half counts, which forgets the start and what was skipped.
    """
    now, done = history[-1]
    then, before = history[max(bisect_right(history, (now / 2, total)) - 1, 0)]
    if done == before or now == then:
        return ""
    rate = (done - before) / (now - then)
    shown = f"{rate:,.1f} a second" if rate >= 1 else f"{1 / rate:,.1f} s each"
    return f", {shown}, {timedelta(seconds=round((total - done) / rate))} left"


@contextmanager
def progress_bar(doing: str = "Decoding") -> Iterator[Callable[[int, int], None]]:
    """A live bar on a terminal; elsewhere, a line every few seconds."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    began = printed = time.monotonic()
    history: list[tuple[float, int]] = []
    columns = SpinnerColumn(), BarColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Starting", total=None)

        def update(done: int, total: int) -> None:
            nonlocal printed
            history.append((time.monotonic() - began, done))
            text = f"{doing} {done:,}/{total:,}{pace(history, total)}"
            bar.update(task, completed=done, total=total, description=text if done < total else "Writing the summary")
            if bar.disable and (not done or time.monotonic() > printed + 5 or done == total > 1):
                printed = time.monotonic()
                say(text, err=True)

        yield update


def say_commonest(stocks: list[StockReport], part: Literal["notes", "warnings"], named: bool) -> None:
    counts = Counter(line for stock in stocks for line in stock[part])
    owners = {line: stock["name"] for stock in stocks for line in stock[part]}
    for line, count in counts.most_common(MOST_LISTED if len(stocks) == 1 else 4):
        whose = "" if not named else f" ({count} stocks)" if count > 1 else f" ({owners[line]})"
        say(f"{part[:-1].capitalize()}{whose}: {line}")
    if len(stocks) > 1 and len(counts) > 4:
        say(f"There are {len(counts) - 4:,} more {part}; --json gives them all.")


def summarize(stocks: list[StockReport], out: Path) -> None:
    done = [stock for stock in stocks if not stock["error"]]
    if len(stocks) == 1 and done:
        say(
            "\n".join(
                [
                    f"{done[0]['name']}: {done[0]['findings'][0]}",
                    *(f"  {line}" for line in done[0]["findings"][1:]),
                ]
            )
        )
    elif len(done) <= MOST_LISTED:
        for stock in done:
            say(f"{stock['name']}: {stock['findings'][0]} Now in phase {stock['last_phase']}.")
    for part in ("notes", "warnings"):
        say_commonest(done, part, named=len(stocks) > 1)

    statuses, has_files = Counter(stock["status"] for stock in stocks), any(stock["files"] for stock in done)
    meanings = {
        "decoded": "decoded",
        "skipped": "unchanged and skipped",
        "replaced": "decoded again" + (f", with the earlier result moved to {out / 'replaced'}" if has_files else ""),
        "failed": "failed",
    }
    say("; ".join(f"{statuses[status]:,} {meaning}" for status, meaning in meanings.items() if statuses[status]) + ".")
    if done and not has_files:
        say(f"Results: {out / 'summary.csv'}. mphase export {out} writes the other files from the store.")
    elif len(stocks) == 1 and done:
        say(f"Results: {out / str(done[0]['folder']) / ('report.html' if 'report.html' in done[0]['files'] else '')}")
    elif len(stocks) > 1:
        say(f"Results: {out / 'index.html'} and {out / 'summary.csv'}")


def complain(stocks: list[StockReport], concerns: list[str]) -> int:
    """Returns how many stocks failed."""
    failed = [stock for stock in stocks if stock["error"]]
    for stock in failed[:MOST_LISTED]:
        say(f"Error ({stock['name']}): {stock['error']}", err=True)
    if rest := [stock["name"] for stock in failed[MOST_LISTED:]]:
        say(f"Also failed: {listed(rest, 50)}. --json gives each cause.", err=True)
    for concern in concerns:
        say(f"Warning: {concern}", err=True)
    return len(failed)


def conclude(stocks: list[StockReport], concerns: list[str], out: Path, as_json: bool) -> None:
    failed = complain(stocks, concerns)
    if as_json:
        typer.echo(json.dumps({"out": str(out), "failed": failed, "warnings": concerns, "stocks": stocks}, indent=1))
    else:
        summarize(stocks, out)
    if failed:
        raise typer.Exit(SOME_FAILED)
