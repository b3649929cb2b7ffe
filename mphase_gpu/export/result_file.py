"""The fields of result.json, which says of which fit and night a stock's files are."""

from __future__ import annotations

from typing import Any, TypedDict

from ..report.told import Summary


class ResultFile(TypedDict, total=False):
    """Earlier releases lack some of the fields."""

    written_by: str
    settings: dict[str, Any]  # all that a result depends on, besides its input
    files: dict[str, int]  # the size of each
    checksums: dict[str, int]
    name: str
    input: Any
    symbol: str | None
    key: int | None
    notes: list[str]
    warnings: list[str]
    learned: dict[str, Any]
    summary: Summary
    findings: list[str]
    fits: int
    nights: int
    online: dict[str, Any]
    update: dict[str, Any]
    pvalue: float | None
