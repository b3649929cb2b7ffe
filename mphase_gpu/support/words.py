"""Wording that messages and pages share."""

import re


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def cause_of(error: BaseException) -> str:
    """Never empty, since an empty cause would pass for success."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if not str(error).strip():
        return "Ran out of memory." if isinstance(error, MemoryError) else type(error).__name__
    return str(error) if isinstance(error, ValueError | OSError | MemoryError) else f"{type(error).__name__}: {error}"


def end_words(order_by: object = None) -> tuple[str, str]:
    """What the first and the last phase are called."""
    if order_by is None:
        return "calm", "volatile"
    column = order_by if isinstance(order_by, str) else f"column {order_by}"
    return f"low in {column}", f"high in {column}"


def phase_word(phase: int, n_phases: int, order_by: object = None) -> str:
    if n_phases == 1:
        return "the only phase"
    first, last = end_words(order_by)
    return first if phase == 0 else last if phase == n_phases - 1 else f"between, {phase + 1} of {n_phases}"


_SWITCHES = "refit|accept-jumps|overwrite|joint|concat|deseasonalize|refine|pages"
_WITH_VALUES = (
    "columns|hours|resample|symbol|timezone|lags|shortest-stay|order-by|names"
    "|date-order|date|decimal|encoding|out|format"
)
# What can follow a flag and is no word of the sentence.
_VALUE = r"\w*[,/\d][\w,:/-]*\w|all|dmy|mdy|ymd|return|(?<=columns )\w+(?=\.)"


def in_python(text: str) -> str:
    """A message that names the command's flags, with the arguments of the same meaning in their place."""

    def switch(match: re.Match[str]) -> str:
        return f"{match[2].replace('-', '_')}={not match[1]}"

    def with_value(option: re.Match[str]) -> str:
        return f"{option[1].replace('-', '_')}=" + (repr(option[2]) if option[2] else "")

    text = re.sub(r"--[\w-]+(?: \S+)? \(in Python, (\w+=(?:'[^']*'|\w+))\)", r"\1", text)
    text = re.sub(r"--([\w-]+) \(\w+=\)", r"--\1", text)
    text = re.sub(rf"(?<![\w-])--(no-)?({_SWITCHES})\b", switch, text)
    return re.sub(rf"(?<![\w-])--({_WITH_VALUES})\b(?: ({_VALUE})\b)?", with_value, text)
