"""What the JSON API gives. /openapi.json is made from these classes."""

from datetime import date, datetime

from pydantic import BaseModel, ConfigDict


class Schema(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Error(Schema):
    error: str
    """What is wrong, and how to mend it."""


class Answer(Schema):
    simulated: bool
    """Whether the workspace's prices are simulated."""


class BookSummary(Schema):
    book: str
    timezone: str
    instruments: list[str]
    spreads: list[str]
    horizons: list[str]
    primary_model: str


class Books(Answer):
    books: list[BookSummary]


class AtCheckpoint(Schema):
    book: str
    session_date: date
    """The date on which the session ends."""
    checkpoint: datetime
    """The instant at which the forecast is made, in UTC."""


class Forecast(AtCheckpoint):
    """The law of one series' realized variance over one horizon. Variances are not annualised."""

    model: str
    instrument: str
    """An instrument or a spread."""
    horizon: str
    """rest (to the close), day (the whole session), or a length such as 30m."""
    horizon_end: datetime
    accrued: float
    """The realized variance of the session so far."""
    estimated: float
    """What is estimated, beyond that, for steps that were not observed. day includes it."""
    estimated_steps: int
    mean: float
    sd: float
    q01: float
    q05: float
    q10: float
    q25: float
    q50: float
    q75: float
    q90: float
    q95: float
    q99: float
    actual: float | None
    """The outcome, once it is known."""
    status: str
    """ok, or what was amiss when the forecast was issued."""
    origin: str
    """scheduled or manual."""
    issued_at: datetime
    fit_id: str
    annualised_vol: float
    """The mean as an annualised volatility: 0.2 is 20%."""
    annualised_vol_q05: float
    annualised_vol_q95: float
    expected_move: float
    """One standard deviation of the return over the horizon."""


class Forecasts(Answer):
    forecasts: list[Forecast]


class CurveStep(AtCheckpoint):
    """The variance that adaptive expects in one step of the return grid."""

    instrument: str
    ts: datetime
    """The end of the step."""
    mean: float


class Curve(Answer):
    curve: list[CurveStep]


class Driver(AtCheckpoint):
    """One factor of adaptive's forecast. `usual` times the factors is the mean to the close."""

    instrument: str
    driver: str
    """pace, recent_days, calendar, events or book."""
    factor: float
    usual: float


class Drivers(Answer):
    drivers: list[Driver]


class Covariance(AtCheckpoint):
    """The covariance of two instruments' log returns. Each pair comes in both orders."""

    horizon: str
    instrument_a: str
    instrument_b: str
    covariance: float
    correlation: float | None


class Covariances(Answer):
    covariances: list[Covariance]


class Tails(AtCheckpoint):
    horizon: str
    """rest (to the close), or a length such as 30m."""
    horizon_end: datetime
    q01: float
    q05: float
    q95: float
    q99: float
    actual: float | None
    """The outcome, once it is known."""
    status: str
    """ok, or what was amiss when the forecast was issued."""
    origin: str
    """scheduled or manual."""


class PriceRange(Tails):
    """Quantiles of an instrument's price at the end of a horizon."""

    instrument: str
    price: float
    """The last price that was known at the checkpoint."""
    priced_at: datetime
    """When the return starts: the end of the last step that was seen, or the open."""


class Prices(Answer):
    prices: list[PriceRange]


class Contribution(Schema):
    instrument: str
    notional: float
    contribution: float
    """The position's part of the portfolio's shortfall."""


class PortfolioRisk(Tails):
    """Quantiles of a portfolio's profit, so a loss is negative."""

    portfolio: str
    variance: float
    """The expected sum of the squared profits of the steps."""
    shortfall: float
    """The mean profit in the worst 2.5% of outcomes."""
    gross: float
    """The sum of the notionals, without their signs."""
    contributions: list[Contribution]
    worst_q01: float | None
    """The 1% quantile of the lowest profit on the way to the horizon's end."""
    worst_q05: float | None
    actual_worst: float | None
    currency: str | None
    """The currency of every amount, or null if nothing says which it is."""
    positions: str | None
    """What was held, in words."""
    notes: list[str] | None
    """What was left out or assumed in reading the positions, such as options."""


class Risk(Answer):
    risk: list[PortfolioRisk]


class Problem(Schema):
    book: str | None
    """The book that has the problem, or null if it is the whole workspace's."""
    kind: str
    message: str
    cure: str


class Health(Schema):
    healthy: bool
    problems: list[Problem]
