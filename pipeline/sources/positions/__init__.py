"""Positions, from a file, the command line or Python, to portfolios whose risk can be forecast.

Each source becomes entries, which say only what was written: `reader` for a file, and `given` for
the others. `valuation` then sets each entry against the book and its prices.
"""
