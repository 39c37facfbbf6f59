"""How price files are to be read: the `[ingest]` table."""

from pipeline.config.values import Section


class IngestSettings(Section):
    """Defaults for `rvcast ingest` and the inbox."""
