"""Where a table starts, and what its header says."""

from __future__ import annotations

from itertools import accumulate, takewhile

from ..grid import is_value
from ..meanings.names import TIME_ROLES, role_of

HEAD = 200  # rows that decide the layout
_MOST_FACTS = 12  # rows


def _is_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    values = sum(map(is_value, filled))
    return 3 * values >= len(filled) and values >= min(2, width) and role_of(filled[0]) not in TIME_ROLES


def find_header(rows: list[list[str]], width: int) -> tuple[int, list[str] | None, list[str] | None]:
    """Find in a file's first rows where its data starts, the column names, and the symbol of each column."""
    filled = [index for index, cells in enumerate(rows) if any(cells) and (cells[0][:1] != "#" or len(cells) >= width)]
    full = [index for index in filled if len(rows[index]) >= width - 1]
    start = next((index for index in full if _is_data(rows[index], width)), None)
    # A title can hold a date or two, so a row of known names further down outranks it.
    named = next((index for index in full if sum(role_of(cell) is not None for cell in rows[index]) >= 2), None)
    if named is not None and (start is None or start < named):
        start = next((index for index in full if index > named and _is_data(rows[index], width)), None)
    if start is None:
        return (full[0] + 1, _fitted(rows[full[0]], width), None) if full else (0, None, None)
    # Facts about each column may stand above the header, and hold numbers. Their rows start with a label.
    labelled = list(takewhile(lambda index: not is_value(rows[index][0]), (index for index in full if index >= start)))
    if 1 < len(labelled) <= _MOST_FACTS and labelled[-1] < full[-1] and not any(map(is_value, rows[labelled[-1]])):
        start = full[full.index(labelled[-1]) + 1]
    above = [index for index in full if index < start]

    def is_damaged_data(index: int) -> bool:
        cells = rows[index]
        if named is not None and index > named and role_of(cells[0]) is None and cells[0][:1] == "#":
            return any(map(is_value, cells))
        return index != named and is_value(cells[0]) and (len(above) > 1 or width > 1)

    # Damaged or empty first rows are still data, and must be reported as such.
    while above and is_damaged_data(above[-1]):
        above.pop()
    heads = [_fitted(rows[index], width) for index in above[-3:]]
    index_name = heads.pop()[0] if len(heads) > 1 and not any(heads[-1][1:]) and width > 1 else ""
    if len(heads) > 1 and _repeats(heads[-1]) + (sum(map(bool, heads[-2][1:])) > 1 or bool(index_name)) > 1:
        heads[-2][1:] = list(accumulate(heads[-2][1:], _or_left))  # merged cells hold one text
    heads = [cells for cells in heads[-2:] if 2 * sum(map(bool, cells)) >= width]
    if not heads:
        return start, None, None
    names, symbols = fields_and_symbols(heads)
    if symbols and (index_name or role_of(symbols[0]) == "symbol" or _repeats(names)):
        return above[-1] + 1, [index_name or "datetime", *names[1:]], symbols
    return above[-1] + 1, [index_name or names[0], *names[1:]], None


def fields_and_symbols(heads: list[list[str]]) -> tuple[list[str], list[str] | None]:
    """Part one or two header rows into fields and symbols. The row with more known names holds the fields."""
    *others, names = sorted(
        heads,
        key=lambda cells: (
            len({role_of(cell) for cell in cells[1:]} - {None, "symbol"})
            + sum(role_of(cell) is not None for cell in cells[1:])
        ),
    )
    return names, others[0] if others else None


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _repeats(cells: list[str]) -> bool:
    filled = [cell for cell in cells[1:] if cell]
    return 2 * len(set(filled)) <= len(filled) > 0


def _fitted(cells: list[str], width: int) -> list[str]:
    """A header one cell short leaves the row labels unnamed, as R writes them."""
    return [""] * (width - len(cells)) + cells[:width]
