"""Calendar days, in whichever order and language a column writes them."""

from __future__ import annotations

import datetime
import re
import unicodedata

import numpy as np

_MONTHS = [
    "january januar janvier enero janner",
    "february februar fevrier febrero",
    "march marz mars marzo mrz",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
]
_NO_DAY = np.datetime64("NaT", "D")


def _month(word: str) -> int | None:
    found = [number for number, names in enumerate(_MONTHS, 1) if any(n.startswith(word) for n in names.split())]
    return found[0] if len(found) == 1 else None


def _day(text: str, order: str) -> np.datetime64:
    parts = re.findall(r"\d+", text)
    words = re.findall(r"[a-z]{3,}", unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode())
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) == 2 and words and (month := _month(words[-1])):
        order = "ymd" if len(parts[0]) == 4 else "dmy"
        parts.insert(1, str(month))
    elif len(parts) == 2 and not words and len(parts[0]) == 4:
        parts.append("1")
    if len(parts) != 3:
        return _NO_DAY
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        day = datetime.date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return _NO_DAY
    return np.datetime64(day) if 1700 < year < 2250 else _NO_DAY


def readings(texts: list[str], order: str | None) -> list[np.ndarray]:
    """The different ways to read all of ``texts`` with the fewest failures, which are NaT."""
    orders = [order] if order else ["ymd"] if all(text[:4].isdigit() for text in texts) else ["dmy", "mdy", "ymd"]
    tried = {each: np.array([_day(text, each) for text in texts], "datetime64[D]") for each in orders}
    fewest = min(np.isnat(days).sum() for days in tried.values())
    found = {each: days for each, days in tried.items() if np.isnat(days).sum() == fewest}
    if fewest:
        return [next(iter(found.values()))]
    if "dmy" in found and all("." in text for text in texts):
        found.pop("mdy", None)  # no country writes the month first with dots
    if "ymd" in found and len(found) > 1:
        # With two-digit years, the wrong reading scatters a month of days over thirty years.
        span, other = np.ptp(found["ymd"]), min(np.ptp(days) for each, days in found.items() if each != "ymd")
        if 2 * span < other:
            return [found["ymd"]]
        if 2 * other <= span:
            del found["ymd"]
    return list({days.tobytes(): days for days in found.values()}.values())
