"""History -> a frozen fit; a fit and today so far -> a law. No I/O.

Each model has a learner, built on a book's past sessions, and a forecaster, which is all that a
checkpoint needs. `book` joins the models, and is what the live path and the backtest both call.
"""
