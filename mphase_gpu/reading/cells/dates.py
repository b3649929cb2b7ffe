"""Calendar days, in whichever order and language a column writes them."""

from __future__ import annotations

import datetime
import re

import numpy as np

from ..meanings.names import plain

_MONTHS = [
    "january januar janvier enero janner janeiro styczen stycznia ocak января январь",
    "february februar fevrier febrero fevereiro luty lutego subat февраля февраль",
    "march marz mars marzo mrz marco marzec marca mart марта",
    "april avril abril kwiecien kwietnia nisan апреля апрель",
    "may mai mayo maio maja mayis мая маи",
    "june juni juin junio junho czerwiec czerwca haziran июня июнь",
    "july juli juillet julio julho lipiec lipca temmuz июля июль",
    "august aout agosto sierpien sierpnia agustos августа",
    "september septembre septiembre setembro wrzesien wrzesnia eylul сентября сентябрь",
    "october oktober octobre octubre outubro pazdziernika ekim октября октябрь",
    "november novembre noviembre novembro listopada kasim ноября ноябрь",
    "december dezember decembre diciembre dezembro grudzien grudnia aralik декабря декабрь",
]
_FROM_1911 = re.compile(
    r"(?:民國|民国)?(1[0-3]\d|0?[7-9]\d)(?:[-/.年]|(?<=\d{3})(?=\d{4}$))(\d\d?)[-/.月]?(\d\d?)[日*＊]?"
)
_NO_DAY = np.datetime64("NaT", "D")


def _month(word: str) -> int | None:
    numbers = [number for number, names in enumerate(_MONTHS, 1) if any(n.startswith(word) for n in names.split())]
    return numbers[0] if len(numbers) == 1 else None


def _day(text: str, order: str) -> np.datetime64:
    parts = re.findall(r"\d+", text)
    months = [month for word in re.findall(r"[^\W\d_]{3,}", text) if (month := _month(plain(word)))]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    elif len(parts) == 1 and len(parts[0]) == 6:
        parts = [parts[0][:4], parts[0][4:]] if order == "ym" else [parts[0][:2], parts[0][2:4], parts[0][4:]]
    if len(parts) == 1 and months and len(parts[0]) in (2, 4):
        parts = [parts[0], str(months[-1]), "1"]
        order = "ymd"
    elif len(parts) == 2 and months:
        order = "ymd" if len(parts[0]) == 4 else "dmy"
        parts.insert(1, str(months[-1]))
    elif len(parts) == 2 and 4 in map(len, parts):
        parts = [*sorted(parts, key=len, reverse=True), "1"]
    if len(parts) != 3:
        return _NO_DAY
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    year = int(fields["y"][:5])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        day = datetime.date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return _NO_DAY
    return np.datetime64(day) if 1700 < year < 2250 else _NO_DAY


def counts_from_1911(texts: list[str]) -> bool:
    """Whether the years count from 1911, as Taiwan's do, which have had three digits since 2011."""
    days = [_FROM_1911.fullmatch(text) for text in (texts[0], texts[len(texts) // 2], texts[-1])]
    return all(days) and any(day and len(day[1]) == 3 for day in days)


def readings(texts: list[str], order: str | None) -> list[np.ndarray]:
    """The different ways to read all of ``texts`` with the fewest failures, which are NaT."""
    if counts_from_1911(texts):
        parts = (_FROM_1911.fullmatch(text) for text in texts)
        return [np.array([_day(f"{int(day[1]) + 1911}-{day[2]}-{day[3]}", "ymd") if day else _NO_DAY for day in parts])]
    if all(re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])", text) for text in texts) and (len(texts) > 12 or not order):
        order = "ym"  # days would go on past the 12th
    year_first = all(text[:4].isdigit() and not re.fullmatch(r"\d{6}", text) for text in texts)
    orders = [order] if order else ["ymd"] if year_first else ["dmy", "mdy", "ymd"]
    tried = {each: np.array([_day(text, each) for text in texts], "datetime64[D]") for each in orders}
    fewest = min(np.isnat(days).sum() for days in tried.values())
    best = {each: days for each, days in tried.items() if np.isnat(days).sum() == fewest}
    if fewest:
        return [next(iter(best.values()))]
    if "dmy" in best and all("." in text for text in texts):
        best.pop("mdy", None)  # no country writes the month first with dots
    if "ymd" in best and len(best) > 1:
        # With two-digit years, the wrong reading scatters a month of days over thirty years.
        span = np.ptp(best["ymd"])
        other = min(np.ptp(days) for each, days in best.items() if each != "ymd")
        if 2 * span < other:
            return [best["ymd"]]
        if 2 * other <= span:
            del best["ymd"]
    return list({days.tobytes(): days for days in best.values()}.values())


def order_of(texts: list[str], days: np.ndarray) -> str | None:
    """The one order in which the texts give those days, for a later file whose few days would not show it."""
    some = slice(None, None, len(texts) // 40 + 1)
    fitting = [
        order
        for order in ("dmy", "mdy", "ymd")
        if np.array_equal([_day(text, order) for text in texts[some]], days[some])
    ]
    return fitting[0] if len(fitting) == 1 else None


DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d|[0-3]\d-?[A-Za-z]{3}-?(?:19|20)\d\d)(?!\d)"
)
SHORT_DATE = re.compile(r"(?<!\d)\d{6}(?!\d)")
