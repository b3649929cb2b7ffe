"""What a column's name says that it holds."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

# Within a role, an earlier name wins when a file has several.
_ROLES = {
    "moment": "datetime timestamp opentime zeitstempel horodatage dateheure fechahora fechayhora datumzeit "
    "datumuhrzeit gmttime localtime windowstart tsevent ts t epoch unix unixtime siptimestamp transacttime",
    "date": "date datum fecha tradedate tradingday day tag jour dia dt seance ds",
    "time": "time zeit uhrzeit heure hora",
    "symbol": "symbol ticker symbole simbolo sym instrument stock code isin wkn ric permno pair uniqueid",
    "adjusted": "adjclose adjustedclose closeadj closeadjusted adjcloseprice bereinigterschlusskurs adjschluss "
    "schlussbereinigt clotureajustee coursdeclotureajuste clotureajuste cierreajustado",
    "close": "close closelast closeprice closingprice c schlusskurs schluss cloture coursdecloture fermeture "
    "cierre preciodecierre pxlast last lastprice zuletzt letzter dernier ultimo "
    "settle settlement settleprice settlementprice",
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
_IN_OTHER_SOURCES = {
    "moment": "timeutc dataczas datahora 日期时间 日時 일시",
    "date": "datadate trddt dates dlycaldt caldt timeperiod observationdate data tarih дата "
    "日期 交易日期 交易日 日付 年月日 날짜 일자 거래일",
    "time": "msofday czas godzina saat время 时间 時間 時刻 시간 시각",
    "symbol": "tic stkcd sccode secid tscode tckrsymb codigo sembol hisse kod тикер инструмент "
    "股票代码 证券代码 代码 代碼 股票代號 コード 銘柄コード 종목코드",
    "adjusted": "adjusted 复权收盘价 調整後終値 終値調整値 修正後終値 수정종가 fechamentoajustado",
    "close": "prc prccd clsprc dlyprc dlyclose clspric "
    "закрытие ценазакрытия zamkniecie kurszamkniecia ostatnio fechamento "
    "kapanis simdi 收盘 收盘价 收盤 收盤價 終値 종가",
    "price": "цена cena preco fiyat 价格 成交价 最新价 価格 株価 현재가 가격",
    "open": "openprc prcod opnprc dlyopen pxopen opnpric открытие откр otwarcie kursotwarcia abertura acilis "
    "开盘 开盘价 開盤 開盤價 始値 시가",
    "high": "askhi prchd hiprc dlyhigh pxhigh hghpric максимум макс najwyzszy maks maksimum maxima yuksek enyuksek "
    "最高 最高价 最高價 高値 고가",
    "low": "bidlo prcld loprc dlylow pxlow lwpric "
    "минимум мин najnizszy minimum minima dusuk endusuk 最低 最低价 最低價 安値 저가",
    "volume": "dlyvol cshtrd pxvolume tottrdqty ttltradgvol объем wolumen wol hacim hac quantidade "
    "成交量 交易量 成交股數 出来高 売買高 거래량",
    "trades": "numtrd notrades dlynumtrd totaltrades сделки количествосделок transakcje negocios 成交笔数 成交筆數",
    "bid": "bid bidprice bidpx geld",
    "ask": "ask askprice askpx offer brief",
    "factor": "cfacpr ajexdi",
    "share factor": "cfacshr",
    "adjusted volume": "adjvolume adjustedvolume",
    "variant": "series sctysrs publisherid publisher exchange venue source board",
}
TIME_ROLES = ("moment", "date", "time")
BAR = ("open", "high", "low", "close")
FIELDS = (*BAR, "volume", "trades")
DERIVED = ("return", "range")  # columns that are made from bars
PRICES = ("adjusted", "close", "price")
_NOT_THE_VOLUME = {
    *("deliverable", "deliv", "dly", "taker", "buy", "sell", "bid", "ask", "quote", "avg", "average", "ma"),
    *("weighted", "change", "ratio", "outstanding", "interest", "oi", "short", "turnover", "value", "cap", "id"),
}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+")


def plain(text: str) -> str:
    """Lower case, with only letters and digits and no accents."""
    return (
        "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold()))).replace("ı", "i").replace("ł", "l")
    )


_BY_NAME = {
    plain(name): (role, rank)
    for role in _ROLES | _IN_OTHER_SOURCES
    for rank, name in enumerate(f"{_ROLES.get(role, '')} {_IN_OTHER_SOURCES.get(role, '')}".split())
}


@lru_cache(maxsize=4096)
def _look_up(name: str) -> tuple[str, int] | None:
    if "%" in name:
        return None
    bare = re.sub(
        r"[(\[（].*?[)\]）]|^\d+[a-z]?\.\s|[ _](?:utc|gmt|et|est|ms|usd|eur)$", "", name.strip(), flags=re.IGNORECASE
    )
    return _BY_NAME.get(plain(name)) or _BY_NAME.get(plain(bare)) or _adjusted(bare)


def _adjusted(name: str) -> tuple[str, int] | None:
    """Any word that starts with "adj", beside the name of a close or a volume."""
    words = [word.lower() for word in _WORD.findall(name)]
    rest = [word for word in words if not word.startswith("adj") and word not in ("split", "div")]
    role = _BY_NAME.get("".join(rest), ("", 0))[0] if len(rest) < len(words) and "adj" in "".join(words) else ""
    return ("adjusted", 99) if role in PRICES else ("adjusted volume", 99) if role == "volume" else None


def role_of(name: str) -> str | None:
    known = _look_up(name)
    return known[0] if known else None


def assign_roles(names: dict[int, str]) -> dict[str, int]:
    """The position of the best-named column for each role."""
    ranked = sorted((known[1], position, known[0]) for position, name in names.items() if (known := _look_up(name)))
    return {role: position for _, position, role in reversed(ranked)}


def split_affix(name: str) -> tuple[str, str] | None:
    """The affix and the field of a name such as "ABC Open", "BidHigh" or "close_ask"."""
    words = list(_WORD.finditer(name)) if "%" not in name else []
    cuts = [word.start() for word in words[1:]]
    for affix, field in [(name[:at], name[at:]) for at in cuts] + [(name[at:], name[:at]) for at in cuts[::-1]]:
        if len(plain(field)) > 2 - (not field.isascii()) and (role := role_of(field)) in (*FIELDS, *PRICES):
            return affix.strip(" ._-:()[]"), str(role)
    return None


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(name)}


def is_other_count(name: str) -> bool:
    """A part of the volume, or a number of some other kind."""
    return "%" in name or bool(_words(name) & _NOT_THE_VOLUME)


def sounds_like_volume(name: str) -> bool:
    return bool(_words(name) & {"volume", "quantity", "qty", "qnty", "shares", "shrs"}) and not is_other_count(name)
