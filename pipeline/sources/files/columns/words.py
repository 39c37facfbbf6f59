"""The words with which headers name their columns, in ten languages."""

import re
import unicodedata
from functools import lru_cache

from rvcast.pipeline.workspace.settings.ingest import Stamp

# Within a role, an earlier word wins: a file with both Close and Last means Close.
_WORDS = {
    "symbol": """symbol ticker sym instrument tickersymbol symbole simbolo kurzel instrumento
        tradingsymbol root underlying pair asset ric security wertpapier valeur ativo activo
        strumento titolo instrumentid tscode secid seccode тикер инструмент символ код
        代码 证券代码 股票代码 合约代码 品种 品种代码 商品代號 商品代码 代號 代碼 證券代號 商品
        銘柄コード コード 銘柄 종목코드 종목 코드 종목명""",
    "contract": """contract localsymbol contractmonth expiry expirydate expiration expirationdate
        maturity maturitydate kontrakt contrat contrato verfall falligkeit echeance vencimiento
        vencimento contratto scadenza контракт экспирация 合约 合約 到期月份 交割月份 契約月份
        限月 월물 만기""",
    "time": """ts tsevent timestamp datetime dateandtime barend endtime barstart opentime starttime
        closetime time gmttime localtime utc unix epoch zeitstempel datumzeit datumuhrzeit uhrzeit
        zeit horodatage dateheure dateetheure heure fechahora fechayhora datahora dataehora hora
        horario dataora dataeora ora orario датавремя датаивремя время 日期时间 日期時間 时间 時間
        成交时间 成交時間 交易时间 交易時間 时间戳 日時 時刻 約定時刻 일시 시간 체결시간 시각
        체결시각 t""",
    "date": """date dates tradedate datum fecha data day tag jour dia giorno дата 日期 成交日期
        交易日期 日付 年月日 날짜 일자 체결일자""",
    "open": """open o openprice pxopen startprice eroffnung eroffnungskurs erster ouverture ouv
        apertura abertura opening открытие открытия 开盘 开盘价 開盤 開盤價 开 開 始値 寄付 시가""",
    "high": """high h highprice pxhigh maxprice max hoch hochst hochstkurs haut plushaut maximo
        maxima alto massimo maximum максимум максимальная 最高 最高价 最高價 高 高値 고가""",
    "low": """low l lowprice pxlow minprice min tief tiefst tiefstkurs bas plusbas minimo minima
        baixo minimum минимум минимальная 最低 最低价 最低價 低 安値 저가""",
    "close": """close c closeprice closingprice last latest lastprice pxlast endprice closelast
        schluss schlusskurs letzter zuletzt cloture fermeture dernier cierre ultimo fechamento
        fecho chiusura закрытие закрытия 收盘 收盘价 收盤 收盤價 收 終値 引値 종가 最新价 最新價
        最新 現在値 현재가 closing ltp lasttrade lasttradedprice последняя price tradeprice
        kurs preis cours prix precio preco cotacao prezzo цена 成交价 成交價 成交价格 成交價格
        价格 價格 約定値 約定値段 価格 체결가 가격 adjclose mid""",
    "volume": """volume tickvol tickvolume v vol pxvolume totalvolume volumen umsatz stuck size qty
        quantity quantidade volumi quantita объем количество 成交量 成交数量 成交數量 交易量 总手 量
        出来高 売買高 約定数量 거래량 체결량 tickqty""",
    "bid": "bid bidprice geld denaro 买价 買價 買気配 매수호가",
    "ask": "ask askprice brief offer lettera 卖价 賣價 売気配 매도호가",
}
# These add nothing to the word beside them: Unix Timestamp, lastVolume, Prezzo di chiusura.
_FILLERS = """unix last trade traded total bar candle mid price px precio preco prezzo prix cours de
    di da цена"""
# A column with one of these holds some of the volume, or something worked out from it.
_NOT_THE_VOLUME = "bid ask buy sell up down quote taker delta ma avg average cum cumulative change"
_OPEN_INTEREST = "openint 持仓 持倉 未平倉 未沖銷 建玉 미결제"
_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask"}
_INDIRECT = 1_000  # The rank of a header that is not itself one of the words.
_SHORTEST_STEM = 3
_UTC = r"(?i:(?<![a-z])(?:utc|gmt)(?![a-z]))(\s*[+-]\s*\d\d?(?::\d\d)?)?"
_NAMED_ZONE = (
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/-]+|"
    r"(?i:(?<![a-z])(?:[ECMP][SD]?T|[CWE]ES?T|[BIJK]ST|HKT|SGT|MSK|AE[SD]T)(?![a-z]))"
)

PRICES = ("open", "high", "low", "close")
WHEN = ("date", "time")
ZONE_WORDS = "timezone tz zeitzone fuseau fuseauhoraire zonahoraria 时区 時區"

STAMP_WORDS: dict[str, Stamp] = {
    **dict.fromkeys(("barend", "endtime", "closetime"), "end"),
    **dict.fromkeys(("barstart", "starttime", "opentime"), "start"),
}


def key(text: str) -> str:
    """Strip a header of case, accents, blanks and punctuation: `<Clôture>` is `cloture`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


_RANKS = {
    key(word): (role, rank)
    for role, words in _WORDS.items()
    for rank, word in enumerate(words.split())
}


# No country that heads its times in these words writes the month first.
DAY_FIRST = frozenset(
    map(key, ("datum", "uhrzeit", "heure", "fecha", "hora", "datahora", "fechahora", "ora", "дата"))
)


def words_for(role: str) -> str:
    """List the words for a role, best first, with blanks between them."""
    return _WORDS[role]


def quote_role(side: str, price: str) -> str:
    """Name the role of one side's price. The roles of the closing quotes are `bid` and `ask`."""
    return side if price == "close" else f"{side}_{price}"


@lru_cache(maxsize=4096)
def meaning(text: str) -> tuple[str, int] | None:
    """Find a header's role, and its rank among the headers for that role.

    The word may have a unit or a zone after it (`Close (EUR)`, `ts_utc`), be cut short at a full
    stop (`Últ.`), stand beside a filler (`lastVolume`), or name one side of a quote (`bidopen`).
    """
    bare = without_unit(text)
    if found := _RANKS.get(key(text)) or _RANKS.get(key(bare)):
        return found
    role = (
        (bare.rstrip().endswith(".") and role_of_stem(bare))
        or _beside_fillers(bare)
        or _of_one_side(key(bare))
    )
    return (role, _INDIRECT) if role else None


def without_unit(text: str) -> str:
    text = re.sub(
        rf"^((?i:date|time|datetime|timestamp))[ _](?:{_UTC}|{_NAMED_ZONE})$", r"\1", text
    )
    return re.sub(r"[(（].*[)）]|\[.*\]|[ _](utc|gmt|ms)$", "", text, flags=re.IGNORECASE)


def _tokens(text: str) -> list[str]:
    return [key(word) for word in re.findall(r"[^\W_]+", re.sub("([a-z])([A-Z])", r"\1 \2", text))]


def role_of_stem(text: str) -> str | None:
    """Find the one role that has a word which begins with this text."""
    stem = key(text)
    if len(stem) < _SHORTEST_STEM:
        return None
    roles = {role for word, (role, _) in _RANKS.items() if word.startswith(stem)}
    return roles.pop() if len(roles) == 1 else None


def _beside_fillers(text: str) -> str | None:
    rest = [word for word in _tokens(text) if word not in _FILLERS.split()]
    return _RANKS[rest[0]][0] if len(rest) == 1 and rest[0] in _RANKS else None


def _of_one_side(word: str) -> str | None:
    for spelling, side in _SIDES.items():
        rest = word.removeprefix(spelling).removesuffix(spelling)
        if rest != word and (price := _RANKS.get(rest, ("", 0))[0]) in PRICES:
            return quote_role(side, price)
    return None


def mentions_volume(text: str) -> bool:
    """Tell whether a header such as `Volume BTC` could be the volume of a file's one series."""
    words = _tokens(text)
    named = any(len(word) > 1 and _RANKS.get(word, ("", 0))[0] == "volume" for word in words)
    return named and not set(words) & set(_NOT_THE_VOLUME.split())


def is_open_interest(text: str) -> bool:
    return "oi" in _tokens(text) or any(word in key(text) for word in _OPEN_INTEREST.split())


def zone_in(header: str) -> str | None:
    """Find the zone that a header of times names: `ts_utc`, `Time (UTC+1)` or `Time ET`.

    It is returned as `Clock.parse` takes it, which refuses an abbreviation.
    """
    if utc := re.search(_UTC, header):
        return "UTC" + "".join((utc[1] or "").split())
    named = re.search(_NAMED_ZONE, header)
    return named[0] if named else None


def symbol_and_role(text: str) -> tuple[str, str] | None:
    """Take apart a header such as `ES_close`, `Close ES` or `('Close', 'ES=F')`."""
    text = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", text)
    for pattern in (r"(?P<symbol>.+)[ _.:](?P<word>\w+)", r"(?P<word>[^\W_]+)[ _.:](?P<symbol>.+)"):
        match = re.fullmatch(pattern, text)
        if match and len(match["word"]) > (2 if match["word"].isascii() else 1):
            role, _ = _RANKS.get(key(match["word"]), ("", 0))
            if role in (*PRICES, "volume"):
                return match["symbol"], role
    return None
