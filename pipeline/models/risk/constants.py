"""The modelling constants of risk, and why each has its value.

Those said to be chosen were chosen on the books `nse`, `us` and `panel`, and those of spreads on
`expiries` and `nq`. `benchmarks/risk.py` measures the result: see docs/accuracy.md.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class RiskConstants:
    """Times are in sessions unless they say otherwise."""

    # The correlations of past sessions.
    decays: tuple[float, ...] = (0.6, 0.92, 0.99)
    """Memories of days, weeks and months, as in a HAR model. The last also gives a year's level."""
    shares: tuple[float, ...] = (0.42, 0.36, 0.22)
    """The weight of each memory, chosen by the QLIKE loss of pairs."""
    jump: float = 12.0
    """A step with this many times the usual variance counts half, so one jump cannot rule."""
    least_shape: float = 0.1
    """No step's usual variance is below this share of the mean's, or noise in it would be vast."""
    sessions_to_trust: float = 3.0
    """A pair that shares fewer leans on one factor: a session or two give a very noisy figure."""
    loading_of_a_newcomer: float = 0.6
    """About the correlation of a large share with its market, for an instrument with no history."""
    baseline_decay: float = 0.94
    """RiskMetrics' figure for daily data. It is the baseline's, and no part of the forecast."""

    # Today's correlations.
    today_weight: float = 1.2
    """The weight of a whole session of fresh steps, against 1 for all past sessions. Chosen."""
    today_memory: float = 0.5
    """The share of a session over which a step's weight falls by a factor of e. Chosen."""

    # The rise of correlation with volatility, log(1 + κ).
    slope_on_sample: float = 0.3
    """Its slope on the log of the forecast variance over that of the blended sample. Chosen."""
    slope_on_year: float = 0.25
    """Its slope on the same over the past year's variance. Chosen."""
    largest_log_adjustment: float = 2.0
    """A bound for forecasts far outside history: the strongest factor grows sevenfold at most."""
    prior_intercept: float = 0.25
    """The intercept's prior. It is above 0 because a correlation of steps is biased toward 0."""
    intercept_precision: float = 6.0
    """So the prior's standard deviation is 0.4, which covers both 0 and twice the prior."""
    intercept_half_life: float = 250.0
    """A year, since one intercept needs few outcomes, and the market's structure drifts."""
    largest_surprise: float = 15.0
    """A cap on realized over forecast variance, so that one crash cannot set the intercept."""

    # The portfolios whose past outcomes are learned from.
    most_pairs: int = 24
    """Pairs move together, so more of them add time to a fit and hardly any evidence."""
    least_observed: float = 0.9
    """The share of its steps that an outcome needs, as a complete session does."""
    copies: float = 0.999
    """Two legs that are more correlated are one instrument, whose difference says nothing."""

    # Pooling windows of the day. Two are 1 apart if their lengths differ by a factor of e.
    start_unit: float = 0.35
    """Two are also 1 apart if their starts differ by this share of a session: open, noon, close."""
    intercept_width: float = 0.5
    """The width of the kernel that pools intercepts. It reaches the neighbouring windows."""
    size_width: float = 0.45
    """The same for the size of outcomes, which differs by the time of day."""
    shape_width: float = 2.5
    """The same for their shape. A 1% quantile takes so many outcomes that all are pooled."""
    interpolation_width: float = 0.3
    """The same for reading a fit at a checkpoint: narrow, so that it adds no more pooling."""

    # From steps to hours.
    long_steps: int = 12
    """An hour of five-minute bars, by when a thin instrument has caught up and a bounce is gone."""
    ratio_sessions: int = 250
    """The history of the variance ratios. Earlier sessions would have little weight."""
    ratio_half_life: float = 100.0
    """Liquidity changes over months."""
    ratio_prior: float = 15.0
    """The weight of the prior that every ratio is 1: less than the shortest history of a fit."""

    # Tails.
    tails_half_life: float = 500.0
    """Two years, since a 1% quantile is passed only a few times in one."""
    prior_freedom: float = 5.0
    """Of the prior, Student's t: usual for returns that are divided by a forecast deviation."""
    size_prior: float = 15.0
    """The weight of that prior on the size of outcomes, which a few weeks measure well."""
    shape_prior: float = 25.0
    """Its weight on their shape, enough that the far bins of a short history are not empty."""
    symmetry_prior: float = 150.0
    """The weight on there being no skew, which is the slowest of the three to show."""
    estimation_risk: float = 2.5
    """Tails that rest on m sessions are widened by this over m, as a predictive law is."""
    largest_size: float = 6.0
    """A cap on an outcome, in deviations, so that one cannot widen the middle of the law."""

    # An expiry's spread to the leader.
    spread_days: int = 35
    """The calendar days of bars that are read: five half-lives."""
    spread_half_life: float = 5.0
    """Chosen from 2, 3, 5 and 10. A contract's liquidity changes within days of a roll."""
    spread_time_width: float = 0.1
    """Past moves count less by a factor of e for each such share of a session from this time."""
    spread_pace: float = 0.4
    """The power of today's variance so far over its usual amount. From 0.3 to 0.5 did as well."""
    spread_pace_prior: float = 0.15
    """The share of a usual session that is added to both, so that the first steps do not rule."""
    spread_thinness: float = 0.3
    """The power of the thinner contract's share of the volume. From 0.2 to 0.4 did as well."""
    spread_margin: float = 1.1
    """A factor on the deviation. Commodities' spreads outran their past by about this."""
    spread_reversion: float = 0.35
    """How much further a spread's worst point lies than a random walk's. Without it, the 1% worst
    point was passed 1.7% of the time on both books."""
    spread_least_steps: float = 15.0
    """With fewer recent steps in which both contracts traded, the prior is used."""
    spread_prior: float = 0.6
    """The prior's deviation over the leader's. Real spreads had 0.03 (NQ) to 0.53 (rebar)."""
    spread_floor: float = 0.01
    """The least such ratio, so that no two expiries ever net to nothing."""


RISK = RiskConstants()
