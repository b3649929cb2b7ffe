"""The flags."""

from typing import Annotated, Any

import typer


def _reading(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading files", show_default=False)


def _features(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Features", **more)


def _decoder(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Decoder", **more)


def _run(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Running", **more)


Names = Annotated[str | None, _reading("Column names from the left, such as time,price,size.", "A,B,...")]
Date = Annotated[str | None, _reading("The day of a file that has only times of day.", "YYYY-MM-DD")]
DateOrder = Annotated[str | None, _reading("How to read 03/04/2024.", "dmy|mdy|ymd")]
Decimal = Annotated[str | None, _reading("The decimal mark.", ".|,")]
Encoding = Annotated[str | None, _reading("The text encoding, where it is not detected.", "NAME")]
Timezone = Annotated[str | None, _reading("The exchange's zone. Times with no offset are taken to be in it.", "ZONE")]
Symbol = Annotated[str | None, _reading("One symbol of a file that holds several.", "NAME")]

Columns = Annotated[
    str | None,
    _features("Any of return, range, volume and trades; or columns of any table, as they are.", metavar="A,B,..."),
]
Joint = Annotated[bool, _features("Decode the returns of all inputs as one series.", "--joint")]
Concat = Annotated[bool, _features("Join the files by symbol, in nested folders too.", "--concat")]
Hours = Annotated[
    str, _features("Such as 09:30-16:00, or all. auto: 10:00-16:00 for US stock minutes.", metavar="SPAN")
]
Resample = Annotated[str | None, _features("Combine rows into bars of 30s, 5min, 1h, 1D, ...", metavar="LENGTH")]
Deseasonalize = Annotated[
    bool | None,
    _features("Divide by the typical size at that time of day. By default, where that matters.", show_default=False),
]

Phases = Annotated[str, _decoder("How many phases, or auto.", "--phases", "--n-phases", metavar="N|auto")]
Lags = Annotated[int, _decoder("Earlier rows that a row may depend on.")]
Refine = Annotated[bool, _decoder("--no-refine is the paper's method alone.")]
Balls = Annotated[int, _decoder("How many balls.", "--balls", "--n-balls")]
BallFraction = Annotated[float, _decoder("The share of rows in each ball.")]
Penalty = Annotated[str, _decoder("What HFS pays for a segment.", metavar="aic|bic|X")]
MinRun = Annotated[str, _decoder("The fewest short gaps in a dense stretch.", metavar="N|auto")]
MinDuration = Annotated[int, _decoder("The fewest rows of a segment, the first and the last apart.", metavar="ROWS")]
SwitchOdds = Annotated[
    float, _decoder("Keep an online label until another phase is this many times as likely.", metavar="ODDS")
]
OrderBy = Annotated[str | None, _decoder("Number the phases by the rising mean of this column.", metavar="COLUMN")]
ShortestStay = Annotated[float, _decoder("The floor on a phase's mean stay.", metavar="ROWS")]
Missing = Annotated[str, _decoder("Skip a row with a blank cell, or label it from the others.", metavar="skip|partial")]
Transition = Annotated[str | None, _decoder("Given transition chances, such as 0.99,0.01;0.02,0.98.", metavar="MATRIX")]
Weighting = Annotated[str, _decoder("entropy, delta, nmi, fwsa or none.", metavar="RULE")]
LearningRate = Annotated[float, _decoder("How fast the weights follow their rule.")]
ShuffleWindow = Annotated[int, _decoder("Rows permuted together, with --lags and --no-refine.")]
Standardize = Annotated[bool, _decoder("Scale each column to unit variance.")]
Seed = Annotated[int, _decoder("The random seed.")]
Backend = Annotated[str, _run("auto, cuda, cuml, numba or numpy.", metavar="NAME")]

Pages = Annotated[bool | None, _run("A report for each stock. By default, for up to 20 stocks.", show_default=False)]
Format = Annotated[
    str | None,
    _run(
        "The files of each stock: text, packed, or none but the store.", metavar="csv|parquet|store", show_default=False
    ),
]
Overwrite = Annotated[bool, _run("Replace existing output.", "--overwrite")]
Workers = Annotated[
    int | None,
    _run("Worker processes. By default, one for each core.", min=1, show_default=False),
]
Scheduler = Annotated[str | None, _run("Run on this Dask cluster, which must see the same files.", metavar="ADDRESS")]
Json = Annotated[bool, _run("Print the result as JSON.", "--json")]


def word_or_number(text: str) -> Any:
    """The decoder checks the value, and its message names the choices."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.lower()
