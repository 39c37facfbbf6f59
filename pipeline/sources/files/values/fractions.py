"""Prices in fractions of a point, as bonds and grains are quoted.

    110'16, 110-16, 110 16/32       110 and 16 thirty-seconds
    110'165, 110-16+, 110'16.5      110 and 16.5 thirty-seconds
    110'162, 110'167                16¼ and 16¾, as CME writes them; but that digit counts eighths
                                    in a file that also has + or a third digit 4
    450'2, 450-2, 450 1/4           450 and 2 eighths

The Swiss write 110'160 for 110160, so the cells as a whole must show which is meant.
"""

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.reading import Reading, quoted
from rvcast.pipeline.workspace.settings.ingest import FractionName

# Barchart marks a settlement with a final s.
_QUOTE = (
    r"^(?<whole>\d{1,4})(?<mark>['’^:-])(?<ticks>\d\d?)"
    r"(?:'?(?<digit>\d)|(?<plus>\+)|(?<decimals>[.,]\d+)| (?<above>\d)/(?<below>[248]))?s?$"
)
_RATIO = r"^(?<whole>\d+)[ +-](?<above>\d+(?:\.\d+)?)/(?<below>2|4|8|16|32|64|128|256)$"
_GLYPHS = {
    "¼": " 1/4",
    "½": " 1/2",
    "¾": " 3/4",
    "⅛": " 1/8",
    "⅜": " 3/8",
    "⅝": " 5/8",
    "⅞": " 7/8",
}
# CME's third digit is the first decimal of an eighth: 2 is 0.25, 5 is 0.5 and 7 is 0.75.
_EIGHTHS_OF_DIGIT = {0: 0, 1: 1, 2: 2, 3: 3, 5: 4, 6: 5, 7: 6, 8: 7}
_BOND_PRICES = (50, 300)
_FEWEST_CROSSINGS = 3
_FEWEST_LEVELS = 8


class Fractions:
    """Parses the fractions among a file's prices. The first that it sees settle the notation."""

    def __init__(self, given: FractionName | None, reading: Reading) -> None:
        self._given, self._reading = given, reading
        self._in_use: bool | None = False if given == "none" else None
        self._lone_digit_is_32nds = given == "32nds"
        self._third_digit_is_eighths = False

    def parse(self, text: pl.Series, plain: pl.Series) -> pl.Series:
        """Replace the `plain` values of those cells that are fractions."""
        text = text.str.replace_many(_GLYPHS).str.replace_all(r"\s+", " ").str.strip_chars()
        ratio = text.str.extract_groups(_RATIO).struct.unnest().cast(pl.Float64)
        plain = (ratio["whole"] + ratio["above"] / ratio["below"]).fill_null(plain)
        quotes = text.str.extract_groups(_QUOTE).struct.unnest().with_columns(text=text)
        found = quotes["whole"].is_not_null()
        if self._in_use is None and found.any():
            self._in_use = self._settle(quotes.filter(found), text)
        return self._values(quotes).zip_with(found, plain) if self._in_use else plain

    def behind_a_point(self, values: pl.Series) -> pl.Series:
        """Reread 110.165 as 110'165, if the option says so and no cell has a mark of its own."""
        if self._given not in ("32nds", "eighths") or self._in_use:
            return values
        digits = 3 if self._given == "32nds" else 1
        scaled = (values * 10**digits).round(3)
        whole = scaled.cast(pl.Int64, strict=False)
        text = (whole // 10**digits).cast(pl.String) + "'"
        text += (whole % 10**digits).cast(pl.String).str.zfill(digits)
        self._reading.note(f"The digits after the point were read as {self._given}, as given.")
        exact = (scaled == whole).fill_null(False)
        return self._values(text.str.extract_groups(_QUOTE).struct.unnest()).set(~exact, None)

    def check_decimals(self, rows: pl.DataFrame) -> str | None:
        """Return a question if closes pass whole points and yet never have decimals above .32."""
        close = pl.col("close")
        if self._given or not (rows["close"].head(100) % 1 < 0.32).all():
            return None
        series = rows.group_by("symbol", "contract").agg(
            suspect=close.is_between(*_BOND_PRICES).all()
            & (close % 1 < 0.32).all()
            & ((close.floor().diff().abs() == 1).sum() >= _FEWEST_CROSSINGS)
            & ((close % 1).round(3).n_unique() >= _FEWEST_LEVELS)
        )
        if not series["suspect"].any():
            return None
        return (
            "Its prices pass from one whole point to the next, yet their decimals never reach "
            ".32, as if 110.16 meant 110 and 16/32. Give --fractions 32nds or --fractions none."
        )

    def _settle(self, quotes: pl.DataFrame, text: pl.Series) -> bool:
        """Decide whether these cells are fractions, and in which notation."""
        whole, ticks = quotes["whole"].cast(pl.Int64), quotes["ticks"].cast(pl.Int64)
        digits = set(quotes["digit"].drop_nulls().cast(pl.Int64))
        has_plus = bool(quotes["plus"].count())
        could_be_thousands = quotes["text"].str.contains(r"^\d{1,3}['’]\d{3}$").all()
        if could_be_thousands and not self._given:
            impossible = (ticks > 31).mean() > 0.02 or 9 in digits or {4, 8} <= digits  # type: ignore[operator]
            grouped = text.str.contains(r"['’]\d{3}[.,'’]").any()
            if impossible or grouped or not whole.is_between(*_BOND_PRICES).all():
                return False
        self._third_digit_is_eighths = 8 not in digits and (4 in digits or has_plus)
        lone = quotes["ticks"].str.len_chars() == 1
        if not self._given and (set(whole.filter(lone)) & set(whole.filter(~lone))):
            self._lone_digit_is_32nds = True
        elif not self._given and (ticks.filter(lone) > 7).any():
            raise InputError(
                f"Its prices, such as {quoted(quotes['text'][0])}, are not in eighths, and do not "
                "show what they are in. Give --fractions 32nds, or write them as decimals."
            )
        examples = quotes.with_columns(value=self._values(quotes), lone=lone).drop_nulls("value")
        for cell, value in (
            examples.unique("lone", keep="last")["text", "value"].sort("text").rows()
        ):
            said = f"Prices such as {cell} were read as fractions of a point: {value:.10g}."
            if could_be_thousands and not self._given and whole.n_unique() == 1:
                self._reading.warn(f"{said} If the mark parts thousands, give --fractions none.")
            else:
                self._reading.note(said)
        return True

    def _values(self, quotes: pl.DataFrame) -> pl.Series:
        """Work out each quote's price, or null where its fraction is a whole point or more."""
        whole, ticks, digit, above, below = (
            pl.col(name).cast(pl.Int64) for name in ("whole", "ticks", "digit", "above", "below")
        )
        if not self._third_digit_is_eighths:
            digit = digit.replace_strict(_EIGHTHS_OF_DIGIT, default=8, return_dtype=pl.Int64)
        part = pl.coalesce(
            pl.when(pl.col("digit").is_not_null()).then(digit / 8),
            pl.when(pl.col("plus").is_not_null()).then(0.5),
            pl.col("decimals").str.replace("[.,]", "0.").cast(pl.Float64),
            above / below,
            0.0,
        )
        lone = (pl.col("ticks").str.len_chars() == 1) & (not self._lone_digit_is_32nds)
        fraction = (ticks + part) / pl.when(lone).then(8).otherwise(32)
        return quotes.select(pl.when(part < 1, fraction < 1).then(whole + fraction)).to_series()
