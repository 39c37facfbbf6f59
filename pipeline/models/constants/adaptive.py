"""The constants of `adaptive`, by the stage of the model that uses them.

These were tried too, and gained 0.2% or less on average: down-weighting old sessions in the
regression, a robust loss, slopes for each instrument, shrinking the slopes by their out-of-fold
fit, letting an event's effect depend on the day's pace, and inputs for past jumps, for the
steadiness of today's pace and for its product with the year's level.
"""

from dataclasses import dataclass

from rvcast.pipeline.models.constants.inputs import INPUTS, Input

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class ShapeConstants:
    """The usual intraday shape, and those of kinds of day."""

    book_sessions: float = 10
    """The weight of the book's shape in an instrument's. It is all that a new instrument has."""
    smooth_sessions: float = 40
    """The weight of a smoothed shape. One step's mean needs about two months to beat it."""
    smoother: tuple[float, ...] = (1, 2, 3, 2, 1)
    """Its weights on the nearest steps. A wider one would flatten the burst of a release."""
    weekday_sessions: float = 10
    """The weight of the usual shape in a weekday's, which has up to 100 sessions."""
    monthday_sessions: float = 5
    """The same for a day such as the third Friday, which has at most 24."""
    least: float = 0.1
    """A step that has never moved still could."""


@dataclass(frozen=True)
class EventPrior:
    """What an event that matters does, before any of its occurrences is seen."""

    profile: tuple[float, ...]
    """The factor on the size of returns in each stage."""
    mean: float
    """The mean, over such events, of the log factor in the first half hour."""
    deviation: float
    """Its standard deviation."""
    chance: float
    """The factor on the event's own prior chance of mattering."""


@dataclass(frozen=True)
class EventConstants:
    """The learned effect of scheduled events."""

    stages: tuple[int, ...] = (0, 5, 15, 30, 60, 120)
    """The minutes after an event that cut a session into stages. They double, as it fades."""
    evidence_minutes: int = 30
    """Whether an event matters is judged this soon after it, where its effect stands out most."""
    during_hours: EventPrior = EventPrior((0.92, 3.0, 1.8, 1.5, 1.4, 1.25, 1.1), 0.55, 0.25, 1.0)
    """A large release: a quiet wait, a burst, and a decay over hours."""
    outside_hours: EventPrior = EventPrior((1.0, 1.3, 1.25, 1.2, 1.15, 1.1, 1.05), 0.2, 0.1, 0.2)
    """Such an event is mostly spent by the open."""
    prior_occurrences: float = 2.0
    """The weight of the prior profile. It is small, since most events come 8 to 12 times a year."""
    book_occurrences: float = 3.0
    """The weight of the book's effect in an instrument's own."""
    surprises: tuple[float, float] = (0.2, 15.0)
    """The bounds on a return over its expected size, so that no one occurrence decides."""
    step_noise: float = 0.6
    """The variance of one such ratio, which for a normal return is π/2 − 1."""
    day_noise: float = 0.1
    """The variance that the day's own level adds to their mean, however many they are."""


@dataclass(frozen=True)
class FeatureConstants:
    """The inputs that are read from today's bars."""

    inputs: tuple[Input, ...] = INPUTS
    half_lives: tuple[float, float, float] = (8.0, 40.0, 200.0)
    """The minutes of the fast, slow and day's means. Together they mimic a decay by a power."""
    break_pace: float = 100.0
    """A sustained variance of this many times the usual is a new regime, such as a broken peg. It
    is ten times the volatility, far beyond the bursts that a fit learns from."""
    prior_steps: float = 2.0
    """Every mean over today starts with so many steps of the expected size, since the first return
    may be 0."""
    unobserved_weight: float = 0.35
    """An unobserved step counts as this much of one at the pace of the next slower mean. So a few
    steps after an outage do not pass for a whole morning."""
    bend: float = 0.1
    """A bent input is √(bend + x²), which is round within about 0.3 of zero."""
    gap_floors: tuple[float, float] = (0.5, 0.05)
    """These shares of the usual gap and of a day's move keep a gap of nothing finite in logs."""
    median_gap: float = 0.8
    """The median absolute gap over the mean, which centres `gap_size`. A normal one has 0.85."""


@dataclass(frozen=True)
class KnotConstants:
    """The times of day at which the model is fitted."""

    even: int = 12
    """So many are spread evenly, which is about one each half hour of a cash session."""
    near_ends: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64)
    """More lie these numbers of steps from a session's ends, where the slopes change fastest."""
    head_start: float = 0.02
    """Knots are near by the logit of their progress. That starts this early, to stay finite."""
    open_distance: float = 2.0
    """The open lies this much further off, since it alone has seen nothing of today."""


@dataclass(frozen=True)
class RegressionConstants:
    """The regressions of the level and of the errors' size."""

    penalty: float = 30.0
    """The ridge penalty of the level, on squared slopes against squared errors in logs."""
    short_history: float = 100
    """That penalty doubles when the history has only so many sessions."""
    redundancy: float = 0.7
    """Instruments move together, so n of them are worth about n^0.3 apart. The penalty grows by
    this power of n, the rest."""
    kernel: float = 1.2
    """The width, in logits, of the kernel by which knots share rows."""
    borrowed_share: float = 0.35
    """The most that another knot's rows count. They are the same sessions, and so add little."""
    book_sessions: float = 5.0
    """The weight of the book's intercept in an instrument's. It is small, since all are ratios."""
    neighbour_sessions: float = 20.0
    """A knot with far fewer rows than others, as in new hours, takes up to so many sessions of its
    neighbours' means."""
    whole_coverage: float = 0.75
    """An outcome with less of its horizon observed is too noisy to size the bands. A session with
    less of the usual observed is often a holiday's, and serves only among the lags."""
    least_outcome: float = 0.001
    """An outcome is at least this share of a step's expected variance, to be finite in logs."""
    width_penalty: float = 1000.0
    """The penalty for the errors' size. It is heavy, since one error says little of its size."""
    width_kernel: float = 1.5
    """Its kernel, which is wider for the same reason."""
    log_scale_factors: tuple[float, float] = (-0.4, 0.6)
    """The market's state narrows the errors by a third at most, and widens them by four fifths.
    The first bound is tighter, since narrow bands are the worse fault."""


@dataclass(frozen=True)
class ErrorConstants:
    """The law of the regression's errors."""

    half_life: float = 100
    """An error loses half its weight in so many sessions, so that the bands follow the market."""
    offset_sessions: float = 5.0
    """The weight of 0 in the errors' centre."""
    many_steps: Rows = ((0.45, 0.45, 0.10), (-0.45, 0.22, 1.03), (0.75, 0.80, 1.40))
    """The weights, means and deviations of a standardised law with a long right tail."""
    one_step: Rows = ((0.42, 0.46, 0.12), (-0.25, 0.66, -1.65), (0.62, 0.42, 1.20))
    """The same for the log of one squared normal return."""
    one_step_skewness: float = -1.5
    """That of log χ²₁. A fit starts from the blend of the two that has its errors' skewness."""
    shape_sessions: float = 40.0
    """The weight of that blend. A shape takes more data than a scale."""
    shape_kernel: float = 0.5
    """The kernel by which knots share a shape. It is narrow, as the skew turns near the close."""
    level_variance: float = 0.25
    """In theory an error over L steps has the variance of log χ²_L, and this much for not knowing
    the level: that of a daily model's surprise."""
    theory_sessions: float = 1.0
    """The weight of that theory in the book's variance. It only settles an empty cell."""
    new_hours_sessions: float = 20.0
    """Its further weight at a time of day that has far fewer errors than the others."""
    book_sessions: float = 60.0
    """The weight of the book's variance in a series'. So many sessions give one to within 20%."""
    mean_sessions: float = 300.0
    """The same for the mean of its outcomes, which is far noisier."""
    wide_variances: tuple[float, float] = (0.5, 1.0)
    """The mean's correction fades in over these, which are those of a horizon of a few steps."""
    widening: float = 1.5
    """With errors from s sessions, the level's deviation is widened by 1 + this / s. Student's t
    widens a normal band by about as much."""
    unobserved_variance: float = 0.15
    """An error's variance is about this much larger when none of today so far was observed."""
    least_pace: float = 0.25
    """The steps that a longer horizon adds keep at least this share of their expected variance.
    It is low, so that it acts only where two horizons cross."""


@dataclass(frozen=True)
class ZeroConstants:
    """The chance that the price does not move at all."""

    sessions: int = 44
    """A step's rate of zero returns is that of two months, as it changes with price and tick."""
    day_sessions: float = 4
    """The weight of the whole day's rate in a step's."""
    most_rate: float = 0.97
    """A step that has never moved still could."""
    most_chance: float = 0.98
    """So could a horizon, whose `q99` thus stays above zero."""
    prior: tuple[float, ...] = (0.0, 1.0, -0.2, -0.2, 0.2)
    """The coefficients of 1, the log odds and the state: independent steps, and fewer zeros when
    today and this week are lively."""
    precision: float = 10.0
    """That of each coefficient's prior, whose deviation is thus about 0.3."""
    least_atom: float = 0.05
    """A smaller chance is spread over outcomes far below one step's variance. So the 90% band
    starts at exactly 0 when it should, and until then every quantile has a logarithm."""
    spread: tuple[float, float] = (0.01, 0.5)
    """Those outcomes are log-normal, with this share of a step's variance and this deviation."""


@dataclass(frozen=True)
class CopulaConstants:
    """The dependence of the instruments' errors."""

    states: Rows = (
        (0.62, -0.33, 0.75, 1.11),  # Instruments go their own ways.
        (0.35, 0.40, 0.95, 0.78),  # The market leads them.
        (0.03, 2.10, 1.20, 0.95),  # A shock hits them all.
    )
    """Each state's chance, F's mean and deviation, and τ. F and τ have a mean square of about 1.
    The first two are near the likeliest on five real books. The shock is larger than the likeliest,
    to come nearer to how often all instruments exceed their q90."""
    longest_steps: tuple[int, ...] = (3, 12)
    """Of each class of horizon but the last. Over a step or two, outcomes are related as squared
    returns are, and over hours as levels of volatility are."""
    most_factors: int = 10
    """This bounds the size of a stored law. A book of up to 11 instruments loses nothing by it."""
    book_sessions: float = 6.0
    """The weight of the book's mean correlation in a pair's."""
    typical_correlation: float = 0.5
    """The book's mean starts halfway between unrelated instruments and copies of one."""
    typical_sessions: float = 3.0
    """The weight of that start."""
    least_own_variance: float = 0.01
    """Two copies of one instrument must still have a joint density."""


@dataclass(frozen=True)
class AdaptiveConstants:
    """All the constants of `adaptive`."""

    shape: ShapeConstants = ShapeConstants()
    events: EventConstants = EventConstants()
    features: FeatureConstants = FeatureConstants()
    knots: KnotConstants = KnotConstants()
    regression: RegressionConstants = RegressionConstants()
    errors: ErrorConstants = ErrorConstants()
    zeros: ZeroConstants = ZeroConstants()
    copula: CopulaConstants = CopulaConstants()
