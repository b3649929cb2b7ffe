"""What a column's name says that it holds, in English, German, French and Spanish."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

# Within a role, an earlier name wins when a file has several.
_ROLES = {
    "moment": "datetime timestamp opentime zeitstempel horodatage dateheure fechahora fechayhora datumzeit "
    "datumuhrzeit gmttime localtime windowstart tsevent ts t epoch unix unixtime siptimestamp transacttime",
    "date": "date datum fecha tradedate tradingday day tag jour dia dt seance",
    "time": "time zeit uhrzeit heure hora",
    "symbol": "symbol ticker symbole simbolo sym instrument stock code isin wkn ric permno pair",
    "adjusted": "adjclose adjustedclose closeadj closeadjusted adjcloseprice bereinigterschlusskurs adjschluss "
    "schlussbereinigt clotureajustee coursdeclotureajuste clotureajuste cierreajustado",
    "close": "close closelast closeprice closingprice c schlusskurs schluss cloture coursdecloture fermeture "
    "cierre preciodecierre pxlast last lastprice zuletzt letzter dernier ultimo",
    "price": "price tradeprice kurs preis cours prix precio p px",
    "open": "open openprice o erster eroffnung eroffnungskurs eroffn ouverture ouv apertura abrir",
    "high": "high highprice h hoch hochstkurs tageshoch haut plushaut maximo max alto",
    "low": "low lowprice l tief tiefstkurs tagestief bas plusbas minimo min bajo",
    "volume": "volume vol v volumen totalvolume realvolume basevolume stucke stuck umsatz size qty quantity "
    "shares amount menge quantite cantidad",
    "trades": "trades tradecount transactions numberoftrades numtrades ntrades nooftrades count n barcount "
    "tickvol tickvolume ticks transaktionen abschlusse anzahl anzahltrades nombredetransactions operaciones "
    "transacciones numerodeoperaciones",
}
_BY_NAME = {name: (role, rank) for role, names in _ROLES.items() for rank, name in enumerate(names.split())}
TIME_ROLES = ("moment", "date", "time")
FIELDS = ("open", "high", "low", "close", "volume", "trades")


def plain(text: str) -> str:
    """Lower case, with only letters and digits and no accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


@lru_cache(maxsize=4096)
def _look_up(name: str) -> tuple[str, int] | None:
    if "%" in name:
        return None
    bare = re.sub(r"[(\[].*?[)\]]|^\d+\.\s|[ _](?:utc|gmt|ms|usd|eur)$", "", name.strip(), flags=re.IGNORECASE)
    return _BY_NAME.get(plain(name)) or _BY_NAME.get(plain(bare))


def role_of(name: str) -> str | None:
    found = _look_up(name)
    return found[0] if found else None


def assign_roles(names: dict[int, str]) -> dict[str, int]:
    """The position of the best-named column for each role."""
    ranked = sorted((found[1], position, found[0]) for position, name in names.items() if (found := _look_up(name)))
    return {role: position for _, position, role in reversed(ranked)}
