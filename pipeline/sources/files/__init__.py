"""Price files as vendors and people write them, parsed into bars.

A file passes through five stages, each a package: `tables`, `columns`, `values`, `instruments` and
`timing`. `parser` joins them for one file, and `download` for a set of files.
"""

from rvcast.pipeline.sources.files.columns.databento import OFF_THE_BOOK
from rvcast.pipeline.sources.files.download.parsed import ParsedFile
from rvcast.pipeline.sources.files.download.reader import read_download
from rvcast.pipeline.sources.files.in_memory import ParsedBars, parse_files, parse_frame
from rvcast.pipeline.sources.files.instruments.symbols import NOT_OUTRIGHT
from rvcast.pipeline.sources.files.parser import BAR_SCHEMA, price_files
from rvcast.pipeline.sources.files.reading import Known, Reading, SetAside, printable, quoted
from rvcast.pipeline.sources.files.tables.unpack import find_files

__all__ = [
    "BAR_SCHEMA",
    "NOT_OUTRIGHT",
    "OFF_THE_BOOK",
    "Known",
    "ParsedBars",
    "ParsedFile",
    "Reading",
    "SetAside",
    "find_files",
    "parse_files",
    "parse_frame",
    "price_files",
    "printable",
    "quoted",
    "read_download",
]
