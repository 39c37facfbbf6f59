"""Keep a workspace's `prices` and `results` in DuckDB.

One writer at a time changes a private file (`writing`). Readers never open it. They see Parquet
files through a catalogue of views (`publishing`, `reader`), so neither blocks the other.
"""
