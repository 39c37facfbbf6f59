"""Everything between a price file and a stored forecast. Not public API: see `rvcast`."""
