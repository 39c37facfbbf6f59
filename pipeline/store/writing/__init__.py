"""Change the store: one writer at a time, in a transaction, at this release's format."""
