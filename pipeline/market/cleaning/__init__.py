"""Decide which bars to believe, from what was known at the time. Start with `price_path.py`."""
