"""What is told of stocks and of a market, in the plain values that JSON holds. Pages and exports share them."""

from __future__ import annotations

from typing import TypedDict

Time = str | int  # as labels.csv has it: a text, or the number of a row


class ToldChange(TypedDict):
    time: Time
    from_phase: int
    to_phase: int
    probability: float


class RegimeSummary(TypedDict):
    """The market's own phase at its last row."""

    phase: int
    phases: int
    probability: float
    since: Time
    last_time: Time
    changes: list[ToldChange]  # that nobody has been told of


class Summary(TypedDict, total=False):
    """A decoded stock's standing, which has every field."""

    rows: int
    rows_dropped: int
    columns: str
    phases: int
    switches: int
    volatile_share: float
    last_phase: int
    first_time: Time
    last_time: Time
    backend: str
    since: Time
    known_since: Time
    probability: float
    volatility: float | None
    value_at_risk: float | None


class SummaryRow(Summary, total=False):
    """A row of summary.csv. A stock that was never decoded has only its name, status, error and input."""

    name: str
    status: str
    error: str
    input: str
    folder: str
    group: int
    warnings: str
    concerns: list[str]  # the warnings, one by one
    page: bool  # whether it has one
    is_current: bool  # or was last seen long ago
    order_by: object


class StockReport(Summary, total=False):
    """What a run says of one stock: an item of ``stocks`` under ``--json``."""

    name: str
    status: str
    error: str
    folder: str | None
    files: list[str]
    findings: list[str]
    notes: list[str]
    warnings: list[str]
    # Only an update gives these.
    new_rows: int
    changes: list[ToldChange]
    news: list[str]
    order_by: object
    # Only ``mphase report`` gives this.
    page: str | None
