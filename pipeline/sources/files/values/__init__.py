"""The third stage: cells are parsed to times and numbers."""
