"""Decide whose prices each row holds: by a column, a header, the option or the file's name."""

import re
from dataclasses import astuple, replace

import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.columns.header import ColumnPlan
from rvcast.pipeline.sources.files.instruments.symbols import (
    NOT_OUTRIGHT,
    Listing,
    Symbols,
    guess_symbol,
    is_spread_or_option,
)
from rvcast.pipeline.sources.files.reading import Known, Reading, quoted
from rvcast.pipeline.sources.files.tables.cells import CellTable
from rvcast.pipeline.sources.files.values.rows import Rows
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

_FUTURE = "FUT"
_RENAMINGS_SHOWN = 8
_KEYS = ("symbol", "contract", "kind")


class Naming:
    """Names the instrument and contract of each row. Call `settle` once, then `apply`."""

    def __init__(
        self,
        table: CellTable,
        plan: ColumnPlan,
        options: ReadOptions,
        known: Known,
        rows: Rows,
        reading: Reading,
    ) -> None:
        self._table, self._plan, self._rows, self._reading = table, plan, rows, reading
        self._option, self._has_aliases = options.symbol, bool(options.aliases)
        self._known = known
        columns = plan.series[0].columns
        has_only_ids = plan.layout.name == "databento" and columns.get("symbol") == columns.get(
            "contract"
        )
        self.symbology = known.symbology if has_only_ids else None
        self._apart: set[str] = set()
        self._symbols = Symbols(known.instruments, options.aliases)
        self._symbols.expect_contracts = bool(plan.layout.stamp or options.symbol)
        self._for_all: Listing | None = None
        self._only: str | None = None
        self._from_contract = False
        self._renamed: set[str] = set()

    def settle(self, names: list[str]) -> str | None:
        """Work out where symbols come from, or return what to ask. `names` are the file's."""
        series = self._plan.series
        if "symbol" in series[0].columns or series[0].symbol:
            if self._has_aliases:
                self._keep_apart()
            return self._pick(self._option) if self._option else None
        if self._option:
            self._symbols.resolve(self._option)  # Its spelling stands, and not that of the name.
        named = next(filter(None, map(self._symbols.in_name, names)), None)
        if not named and self._known.guess_symbols and "contract" not in series[0].columns:
            named = next(filter(None, map(guess_symbol, names)), None)
        if symbol := self._option or named:
            self._for_all = self._with_contract(self._symbols.resolve(symbol), named, names[0])
            if not self._option:
                self._reading.note(f"The symbol {quoted(symbol)} was taken from the file's name.")
            return None
        if "contract" in series[0].columns:
            self._symbols.expect_contracts = True
            contracts = map(self._symbols.resolve, self._rows.symbols("contract"))
            self._from_contract = any(listing.contract for listing in contracts)
        if self._from_contract:
            return None
        fault = (
            "does not show one"
            if self._known.guess_symbols
            else "is not that of one instrument in a book"
        )
        return (
            f"It has no symbol column, and its name {fault}. Give --symbol, or name the column "
            "with --columns symbol=NAME."
        )

    def book(self, chunk: pl.DataFrame) -> Book | None:
        """Find the book of a chunk's instruments, if they have just one."""
        symbols = chunk["contract" if self._from_contract else "symbol"].unique()
        listings = [self._for_all] if self._for_all else map(self._symbols.resolve, symbols)
        books = [self._known.book_of(listing.instrument or "") for listing in listings]
        return books[0] if all(book is books[0] for book in books) else None

    def _with_contract(self, listing: Listing, named: str | None, name: str) -> Listing:
        """Add the expiry that the file's name shows, so that two such files are never merged."""
        own = self._symbols.resolve(named)
        pattern = self._plan.layout.contract_in_name
        by_layout = match[1] if pattern and (match := re.search(pattern, name)) else ""
        if "contract" in self._plan.series[0].columns:
            return listing
        by_code = own.contract if own.instrument == listing.instrument else ""
        return replace(listing, contract=listing.contract or by_layout or by_code)

    def _held(self) -> set[str]:
        """List the symbols that the file has, in its header or in its column of symbols."""
        series = self._plan.series
        if self.symbology is not None:
            return set(self.symbology["symbol"].drop_nulls())
        if series[0].symbol:
            return {one.symbol for one in series if one.symbol}
        return self._rows.symbols("symbol") - {self._plan.header[series[0].columns["symbol"]]}

    def _keep_apart(self) -> None:
        """Make contracts of symbols that aliases give one instrument, whatever their codes."""
        sharing: dict[Listing, set[str]] = {}
        unaliased, sources = Symbols(self._known.instruments, {}), dict[str | None, str]()
        for symbol in sorted(self._held()):
            listing, own = self._symbols.resolve(symbol), unaliased.resolve(symbol).instrument
            sharing.setdefault(listing, set()).add(symbol.strip().upper())
            if (
                own in self._known.instruments
                and sources.setdefault(listing.instrument, own) != own
            ):
                raise InputError(
                    f"It holds both {quoted(sources[listing.instrument])} and {quoted(own)}, which "
                    "are two instruments of your books, and an alias would merge them into "
                    f"{quoted(listing.instrument)}. Drop the alias."
                )
        self._apart = {name for names in sharing.values() if len(names) > 1 for name in names}

    def _pick(self, option: str) -> str | None:
        """Let the option pick one of a file's own symbols, or rename its only one."""
        wanted = self._symbols.resolve(option)
        held = {self._symbols.resolve(symbol).instrument for symbol in self._held()}
        names = sorted(name for name in held if name)
        if wanted.instrument in names:
            self._only = wanted.instrument
        elif len(names) <= 1:
            self._for_all = wanted
        else:
            return (
                f"It holds several instruments ({quoted(', '.join(names))}), and --symbol "
                f"{quoted(option)} is not one of them. Drop --symbol, or rename one with --alias."
            )
        return None

    def apply(self, chunk: pl.DataFrame) -> pl.DataFrame:
        """Add `instrument`, fill `contract`, and leave out the rows that are not wanted."""
        # Joining on a column that never changes would only cost time.
        keys = [key for key in _KEYS if not chunk[key].eq_missing(chunk[key][0]).all()]
        distinct = chunk.select(_KEYS).unique(keys, maintain_order=True) if keys else chunk[:1]
        found = pl.DataFrame(
            [astuple(self._listing(*row)) for row in distinct.select(_KEYS).rows()],
            schema=dict.fromkeys(("instrument", "listed", "refusal"), pl.String),
            orient="row",
        )
        if keys == ["symbol"] and found.rows() == [(name, "", None) for name in distinct["symbol"]]:
            return chunk.with_columns(instrument="symbol", contract=pl.lit("")).drop("kind")
        if keys:
            lookup = distinct.select(keys).hstack(found)
            chunk = chunk.join(lookup, on=keys, nulls_equal=True, maintain_order="left")
        else:
            chunk = chunk.with_columns(pl.lit(c[0], pl.String).alias(c.name) for c in found)
        for refusal in found["refusal"].drop_nulls().unique(maintain_order=True):
            text = pl.concat_str("symbol", "contract", separator=" ", ignore_nulls=True)
            refused = chunk.filter(refusal=refusal).with_columns(text=text.str.strip_chars())
            if refusal == NOT_OUTRIGHT:
                self._reading.counts[refusal] += refused.height
                self._reading.left_out.update(refused["text"].unique())
            else:
                self._rows.set_aside(refused, refusal, pl.col("text"))
        if found["instrument"].has_nulls():
            chunk = chunk.drop_nulls("instrument")
        return chunk.with_columns(contract="listed").drop("listed", "refusal", "kind")

    def _listing(self, symbol: str | None, contract: str | None, kind: str | None) -> Listing:
        contract = " ".join((contract or "").split())
        if (kind or _FUTURE).strip() != _FUTURE or is_spread_or_option(contract):
            return Listing(refusal=NOT_OUTRIGHT)
        symbol = contract if self._from_contract else symbol
        own = self._symbols.resolve(symbol)
        if self._for_all and own.refusal != NOT_OUTRIGHT:
            own = Listing(
                self._for_all.instrument,
                own.contract or self._for_all.contract,
                self._for_all.refusal,
            )
        if own.instrument is None:
            return own
        if self._only not in (None, own.instrument):
            self._reading.note(f"Only the rows of {quoted(self._only)} were read, as given.")
            return Listing()
        self._check_spelling(own.instrument)
        if symbol and symbol.strip() != own.instrument and len(self._renamed) < _RENAMINGS_SHOWN:
            self._renamed.add(symbol)
            self._reading.note(f"{quoted(symbol.strip())} was read as {quoted(own.instrument)}.")
        spelt = (symbol or "").strip().upper()
        return Listing(own.instrument, own.contract or contract or spelt * (spelt in self._apart))

    def _check_spelling(self, name: str) -> None:
        if self._table.guessed_code_page() and not (name.isascii() or self._symbols.known(name)):
            raise InputError(
                f"It is not UTF-8, so the symbol {quoted(name)} may be misspelt. Name its code "
                "page, as in --encoding cp1252, or save it as UTF-8."
            )
