"""Fetch from the configured vendors the history that the store lacks."""
