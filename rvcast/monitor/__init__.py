"""The monitor: read-only pages, a JSON API and metrics over the published views."""
