import polars as pl
import pytest

from rvcast.pipeline.sources.files import BAR_SCHEMA, Known, read_download
from rvcast.pipeline.workspace.settings.ingest import ReadOptions

BOOK = Known(("ES", "NQ", "DAX", "Z"))


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file and read it. Returns its bars, and its last table's reading."""

    def read(content, name="prices.csv", known=BOOK, **options):
        path = tmp_path / name
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        frames = []
        for file in read_download([path], lambda _: ReadOptions(**options), known):
            frames += file.bars()
        bars = pl.concat(frames)
        assert bars.schema == BAR_SCHEMA
        return bars, file.reading

    return read
