"""Numbers as people write them: 22500.5, "22,500.5", 22.500,5 and 22 500,5."""

import polars as pl

from rvcast.pipeline.sources.files.values.fractions import Fractions
from rvcast.pipeline.workspace.settings.ingest import DecimalMark

_MISSING = r"(?i)^(|-+|\.|#.*|n[./]?a\.?|nan|null|none|nil)$"
_PADDING = " \t$€£¥₹₩₽"
_SPACES = r"[\s'’]"


def _marks(decimal: DecimalMark) -> tuple[str, str]:
    return (r"\.", ",") if decimal == "point" else (",", r"\.")


def _pattern(decimal: DecimalMark) -> str:
    """Match a number whose groups have three digits, or two in the Indian way (1,00,000)."""
    point, group = _marks(decimal)
    grouped = rf"[1-9]\d{{0,2}}(({group}|{_SPACES})\d{{2,3}})*({group}|{_SPACES})\d{{3}}"
    return rf"^[-+]?({grouped}|\d*)({point}\d*)?([eE][-+]?\d+)?$"


def _bare(text: pl.Series) -> pl.Series:
    """Drop currency signs, and turn an accountant's (5) or 5- into -5."""
    text = text.str.normalize("NFKC").str.replace("−", "-").str.strip_chars(_PADDING)
    text = text.str.replace(r"^\((.*)\)$|^(.*\d)-$", "-${1}${2}")
    return text.str.replace(rf"^([-+])[{_PADDING}]+", "${1}").str.strip_chars_end(_PADDING)


def decimal_evidence(text: pl.Series) -> tuple[int, int, str | None]:
    """Count the cells that need a decimal point and a comma, and find one that reads both ways."""
    marked = _bare(text.filter(text.str.contains("[.,]")))
    point, comma = (marked.str.contains(_pattern(mark)) for mark in ("point", "comma"))
    either = marked.filter(point & comma)
    with_comma = either.filter(either.str.contains(","))
    example = next(iter(with_comma if len(with_comma) else either), None)
    return int((point & ~comma).sum()), int((comma & ~point).sum()), example


def passes_a_thousand(text: pl.Series) -> bool:
    """Tell whether cells such as 998 stand beside 1.002, whose point then parts thousands."""
    marked = text.filter(text.str.contains(".", literal=True))
    if marked.is_empty() or not marked.str.contains(r"^\s*[1-9]\.\d{3}\s*$").all():
        return False
    return text.str.contains(r"^\s*[89]\d\d\s*$").any()


def to_numbers(
    cells: pl.Series, decimal: DecimalMark, fractions: Fractions | None = None
) -> pl.Series:
    """Parse cells to finite Float64 values, with null for every other cell."""
    if cells.dtype == pl.Float32:
        cells = cells.cast(pl.String)  # 4000.1, and not 4000.10009765625
        decimal = "point"
    if cells.dtype != pl.String:
        numeric = cells.dtype.is_numeric()
        values = cells.cast(pl.Float64) if numeric else cells.clear(len(cells)).cast(pl.Float64)
    elif decimal == "comma":
        values = _spelt(cells, decimal, fractions)
    else:
        values = cells.cast(pl.Float64, strict=False)
        if values.null_count() > cells.null_count():
            rest = values.is_null().arg_true()
            values = values.scatter(rest, _spelt(cells.gather(rest), decimal, fractions))
    if fractions:
        values = fractions.behind_a_point(values)
    finite = values.is_finite()
    return values if finite.all() else values.set(~finite.fill_null(True), None)


def _spelt(cells: pl.Series, decimal: DecimalMark, fractions: Fractions | None) -> pl.Series:
    text = _bare(cells)
    plain = text.str.replace_all(f"{_marks(decimal)[1]}|{_SPACES}", "").str.replace(",", ".")
    valid = text.str.contains(_pattern(decimal)).fill_null(False)
    values = plain.cast(pl.Float64, strict=False).set(~valid, None)
    if fractions and cells.str.contains("['’^:/¼½¾⅛⅜⅝⅞]|\\d-\\d").any():
        return fractions.parse(cells, values)
    return values


def is_missing(cells: pl.Series) -> pl.Series:
    """Tell whether each cell says that it has no value, as a blank, NaN or #N/A does."""
    return cells.cast(pl.String).str.strip_chars().str.contains(_MISSING).fill_null(True)
