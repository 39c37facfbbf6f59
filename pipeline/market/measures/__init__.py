"""Measure what happened: realized variance and its relatives, and the outcomes of forecasts."""
