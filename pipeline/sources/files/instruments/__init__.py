"""The fourth stage: each row is given its instrument and its contract."""
