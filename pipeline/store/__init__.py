"""Keep a workspace's `prices` and `results` in DuckDB.

One writer at a time changes a private file (`writing`). Readers never open it. They see Parquet
files through a catalogue of views (`publishing`, `reader`), so neither blocks the other.

Under `.rvcast/`, `store.duckdb` is the store, and every other file can be rebuilt from it.
`cold.duckdb` is the backup. `published/` has the parts, which are never changed, and the manifest.
`catalogue.duckdb` is rvcast's own copy of `forecasts.duckdb`. A long write or a backup works on a
copy, in `long-write/` or `backup/`.

To add a table or a view:

- Give the table a `batch` column, and a row in `published_tables` with its key, in a migration.
- Write `store.stamp()` to `batch` in each row that you add or change, as `store.append` does.
  Change all the rows of a key together. After a write that only deletes, call
  `store.rewrote_history()`.
- `newest_forecasts` copies the rows of `forecasts` at each book's newest checkpoint, so that
  `latest_forecasts` costs the same however long the history is. Add a new column to both.
- A view selects from the schema `stored`, and must read in DuckDB 1.5: write `CASE WHEN`, not `if`.
  `tests/store/test_clients.py` runs every view and example in both versions.
"""
