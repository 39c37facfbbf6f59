"""DuckDB: migrate, write, publish and read.

One writer at a time changes a private file (`writer`). Readers never open it: they see snapshots
(`publish`) through a catalogue of views (`catalogue`, `reader`), so neither can block the other.
"""
