"""Databento's binary encoding, DBN, which its own library turns into its CSV."""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.reading import quoted
from rvcast.pipeline.sources.files.tables.unpack import PIECE_BYTES, InputStream

_TEXT_PER_BYTE = 4
# A recording of a live session names no schema. Of those that it has, the first here is read.
_SCHEMAS = {33: "ohlcv-1m", 32: "ohlcv-1s", 34: "ohlcv-1h", 0: "trades", 1: "mbp-1", 160: "mbo"}


def dbn_as_csv(stream: InputStream) -> InputStream:
    """Return a DBN stream as CSV with a column of symbols, and any other stream as it is."""
    start = stream.start()
    if not (start.startswith(b"DBN") and start[3:4] < b"\t"):
        return stream
    return InputStream(stream.name, partial(_transcoded, stream), _TEXT_PER_BYTE * stream.limit)


def _transcoded(stream: InputStream) -> Iterator[bytes]:
    import databento_dbn as dbn

    text = io.BytesIO()
    try:
        schema = dbn.Schema(_schema(stream))
        csv = dbn.Transcoder(
            text, dbn.Encoding("csv"), dbn.Compression("none"), pretty_ts=False, schema=schema
        )
        for block in stream.blocks(PIECE_BYTES):
            csv.write(block)
            csv.flush()
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    except (dbn.DBNError, ValueError) as error:
        raise InputError(
            f"It is not a readable DBN file ({quoted(error, most=200)}). Download it again, or "
            "upgrade databento-dbn."
        ) from None
    if csv.buffer():
        raise EOFError("it ends within a record")


def _schema(stream: InputStream) -> str:
    from databento_dbn import DBNDecoder

    decoder, found = DBNDecoder(), list[Any]()
    # Decoding makes an object of each record, so a file that names its schema is barely begun.
    for block in stream.blocks(PIECE_BYTES):
        for start in range(0, len(block), 4096):
            found += decoder.write_and_decode(block[start : start + 4096])
            if found and found[0].schema is not None:
                return str(found[0].schema)
        kinds = {int(record.rtype) for record in found[1:]}
        if known := [name for kind, name in _SCHEMAS.items() if kind in kinds]:
            return known[0]
        del found[1:]
    if not found:
        raise EOFError("it ends within its metadata")
    return _SCHEMAS[33]
