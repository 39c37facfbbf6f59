"""Databento's records, of which only the exchange's own bars, trades and quotes are prices."""

PRICE_UNIT = 1e-9
NULL_PRICE = 2**63 - 1
# The publishers of block trades and other deals off the order book, at ICE, Eurex and CFE.
OFF_MARKET = (84, 85, 98, 100, 103, 104, 106)
