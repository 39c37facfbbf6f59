"""Show committed rows to SQL clients, as Parquet parts behind a catalogue of views."""
