"""Price files as vendors and people write them, parsed into bars.

A file passes through `unpack` (archives), `tables` (cells), `header`, `series` and `layouts` (what
each column holds), `rows` (values, by way of `times`, `numbers` and `fractions`), `naming`
(instruments and contracts), `zones`, and `spacing` or `ticks` (the size of a bar). `parser` joins
them, and `hearing` holds the zone and stamp to what the bars themselves show.
"""

from rvcast.pipeline.sources.files.in_memory import ParsedBars, parse_files, parse_frame
from rvcast.pipeline.sources.files.instruments.symbols import NOT_OUTRIGHT
from rvcast.pipeline.sources.files.parser import BAR_SCHEMA, PriceFile, price_files
from rvcast.pipeline.sources.files.reading import Known, Reading, SetAside, printable, quoted
from rvcast.pipeline.sources.files.tables.unpack import find_files

__all__ = [
    "BAR_SCHEMA",
    "NOT_OUTRIGHT",
    "Known",
    "ParsedBars",
    "PriceFile",
    "Reading",
    "SetAside",
    "find_files",
    "parse_files",
    "parse_frame",
    "price_files",
    "printable",
    "quoted",
]
