"""The ways in which dates and times are spelt, and the strptime format of each."""

import re

import polars as pl

from rvcast.pipeline.workspace.settings.ingest import DateOrder

_MONTHS = {
    "jan": "january januar janvier janv enero ene janeiro gennaio gen января янв",
    "feb": "february februar février févr febrero fevereiro fev febbraio февраля фев февр",
    "mar": "march märz mär mrz mars marzo março марта мар",
    "apr": "april avril avr abril abr aprile апреля апр",
    "may": "mai mayo maio maggio mag мая май",
    "jun": "june juni juin junio junho giugno giu июня июн",
    "jul": "july juli juillet juil julio julho luglio lug июля июл",
    "aug": "august août agosto ago августа авг",
    "sep": "september septembre sept septiembre setembro set settembre сентября сен сент",
    "oct": "october oktober okt octobre octubre outubro out ottobre ott октября окт",
    "nov": "november novembre noviembre novembro ноября ноя нояб",
    "dec": "december dezember dez décembre déc diciembre dic dezembro dicembre декабря дек",
}
_MONTH = "|".join(_MONTHS)
_DATES = {
    r"\d{4}([-/.])\d\d?([-/.])\d\d?": "%Y{}%m{}%d",
    r"(?:19|20)\d\d[01]\d[0-3]\d": "%Y%m%d",
    rf"\d\d?(\.? |[-/]?)(?:{_MONTH})(,? |[-/]?)\d{{4}}": "%d{}%b{}%Y",
    rf"\d\d?([-/ ])(?:{_MONTH})([-/ ])\d\d": "%d{}%b{}%y",
    rf"(?:{_MONTH})([- ])\d\d?(,? |-)\d{{4}}": "%b{}%d{}%Y",
    rf"\d{{4}}([-/ ])(?:{_MONTH})([-/ ])\d\d?": "%Y{}%b{}%d",
}
ORDERED_DATE = r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)"
_TIMES = {
    r"\d\d?:\d\d": "%H:%M",
    r"\d\d?:\d\d:\d\d": "%H:%M:%S",
    r"\d\d?:\d\d:\d\d\.\d{1,9}": "%H:%M:%S%.f",
    r"\d{4}": "%H%M",
    r"\d{6}": "%H%M%S",
    r"\d{6}\.\d{1,9}": "%H%M%S%.f",
}
_WEEKDAYS = """mon tue wed thu fri sat sun mo di mi do fr sa so lun mar mer mié mie jeu jue gio ven
    vie sam sáb sab dim dom seg ter qua qui sex пн вт ср чт пт сб вс"""
_EASTERN_WEEKDAY = "(?:星期|周|週)[一二三四五六日天]|[月火水木金土日]曜日?|[월화수목금토일]요일"
_MORNING, _AFTERNOON = "上午|午前|오전", "下午|午後|오후"
DATE_WORDS = rf"{_EASTERN_WEEKDAY}|{_MORNING}|{_AFTERNOON}|\d[年년]|\([月火水木金월화수목금]\)"


def tidy(text: pl.Series) -> pl.Series:
    """Bring rarer spellings to one that `format_of` knows."""
    text = text.str.normalize("NFKC").str.replace_all(r"\s+", " ").str.strip_chars()
    text = text.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    # A fraction of a second may follow a colon, a blank, or nothing.
    text = text.str.replace(r"([ T]\d\d?:\d\d:\d\d):(\d{1,9})$", "${1}.${2}")
    text = text.str.replace(r"^(\d{8}[ T]\d{6}) ?(\d{3,9})$", "${1}.${2}")
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = _from_eastern(text)
    if text.str.contains(r"\p{L}{2}|\p{L}\.").any():
        text = _without_words(text)
    return text


def _from_eastern(text: pl.Series) -> pl.Series:
    """Respell Chinese, Japanese and Korean times, such as 2025年3月12日 星期三 下午2:05."""
    text = text.str.replace(rf" ?(?:\(?(?:{_EASTERN_WEEKDAY})\)?|\(\p{{L}}\)) ?", " ")
    text = text.str.replace(r"^(\d{4})[年년.] ?(\d\d?)[月월.] ?(\d\d?)[日일.] ?", "${1}-${2}-${3} ")
    text = text.str.replace(r"(\d)[时時시] ?(\d\d)[分분] ?(\d\d)[秒초]", "${1}:${2}:${3}")
    text = text.str.replace(r"(\d)[时時시] ?(\d\d)[分분]", "${1}:${2}")
    for words, half in ((_MORNING, "AM"), (_AFTERNOON, "PM")):
        text = text.str.replace(rf" ?(?:{words}) ?(\d[\d:.]+)", f" ${{1}} {half}")
    return text.str.replace_all(" +", " ").str.strip_chars()


def _without_words(text: pl.Series) -> pl.Series:
    """Drop weekdays, and bring months, halves of the day and UTC to one spelling each."""
    weekday = rf"\(?(?:{'|'.join(_WEEKDAYS.split())})[\p{{L}}-]*\.?\)?"
    text = text.str.replace(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "")
    text = text.str.replace(rf"(?i)^{weekday},? (\d+[-/.]\d)", "${1}")
    text = text.str.replace(rf"(?i)^(\d+[-/.]\d+[-/.]\d+),? ?{weekday},?( |$)", "${1}${2}")
    text = text.str.replace(r"(?i)([ap])\. ?m\.?$", "${1}m")
    text = text.str.replace(r"(?i)( \d\d?)[- ]?([ap]m)$", "${1}:00 ${2}")
    text = text.str.replace(r" ?(UTC|GMT)$", "Z").str.replace(r" ?(UTC|GMT)([+-])", "${2}")
    text = text.str.replace(r"([+-])(\d)$", "${1}0${2}").str.replace(r"\[.*\]$", "")
    for month, names in _MONTHS.items():
        spellings = "|".join([*names.split(), month])
        text = text.str.replace(
            rf"(?i)(^|[\d ./-])({spellings})\.?([\d ,/-])", f"${{1}}{month}${{3}}"
        )
    return text


def format_of(cell: str, order: DateOrder | None) -> str | None:
    """Work out the strptime format of a cell, ending in `%#z` where it has an offset."""
    dates = dict(_DATES)
    if order and (match := re.match(ORDERED_DATE, cell)):
        parts = {"d": "%d", "m": "%m", "y": "%Y" if len(match[4]) == 4 else "%y"}
        dates[re.escape(match[0])] = match[2].join(parts[letter] for letter in order)
    for date, date_format in dates.items():
        if not (day := re.match(date, cell, re.ASCII)):
            continue
        start, rest = date_format.format(*day.groups()), cell[day.end() :]
        if not rest:
            return start
        for time, time_format in _TIMES.items():
            pattern = rf"(T|,? |[-_:]|)(?:{time})( ?[AaPp][Mm])?( ?(?:Z|[+-]\d\d(?::?\d\d)?))?"
            if clock := re.fullmatch(pattern, rest, re.ASCII):
                between, half, offset = clock.groups()
                if half:
                    time_format = time_format.replace("%H", "%I") + half[:-2] + "%p"
                zone = "" if not offset else " %#z" if offset[0] == " " else "%#z"
                return start + between + time_format + zone
    return None


def looks_like_time(cell: str) -> bool:
    """Tell whether a cell could hold a date. It is generous: it only finds where data start."""
    if re.fullmatch(r"\d{5}([.,]\d+)?|\d{8,19}(\.\d+)?", cell, re.ASCII):
        return len(cell.partition(".")[0].partition(",")[0]) > 5 or "29" <= cell[:2] < "74"
    date = r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}(?![\d.,]\d)|\d{8}[ T_-]+\d"
    in_words = r"\d\d?\.?[-/ ]?[^\W\d]{3,9}\.?,?[-/ ]?\d\d|[^\W\d]{3,9}\.?[- ]\d\d?,?[- ]\d{4}"
    year_first = r"\d{4}(-[A-Za-z]{3}-|[年년]|\. \d\d?\. \d)"
    return bool(re.match(rf"([^\W\d]{{2,10}}\.?,? )?({date}|{year_first}|{in_words})", cell))
