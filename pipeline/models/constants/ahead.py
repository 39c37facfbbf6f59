"""The constants of the model past the close. A weight is a variance, in ordinary sessions."""

from dataclasses import dataclass

SLOPE_SESSIONS = (0, 1, 5, 21, 63)
PRIOR_SLOPES: dict[str, tuple[float, ...]] = {
    "constant": (0.1, 0.05, 0.05, 0.1, 0.15),
    "pace": (0.25, 0.25, 0.2, 0.15, 0.1),
    "today": (0.25, 0.2, 0.1, 0.05, 0.05),
    "today_late": (0.3, 0.3, 0.15, 0.1, 0.05),
    "move": (-0.2, -0.2, -0.15, -0.05, 0),
    "distance": (0.15, 0.15, 0.15, 0.1, 0.05),
    "gap": (0.05, 0.05, 0.05, 0.05, 0),
    "level_1": (0.1, 0.1, 0.1, 0.05, 0.05),
    "level_22": (0.15, 0.15, 0.2, 0.2, 0.15),
    "level_66": (0.05, 0.05, 0.1, 0.15, 0.15),
    "level_750": (0.15, 0.15, 0.2, 0.3, 0.45),
    "return_1": (-0.05, -0.05, -0.05, 0, 0),
    "return_5": (-0.1, -0.05, -0.05, -0.05, 0),
    "return_22": (-0.05, -0.05, -0.05, -0.05, -0.05),
    "nights_5": (0.1, 0.1, 0.1, 0.05, 0),
    "nights_22": (0.2, 0.1, 0.05, 0.05, 0.05),
}
"""Each feature's slope on the later log variance, at horizons of SLOPE_SESSIONS whole sessions.

They are round figures near those of one regression over seven books. Today's news fades with the
horizon and the long means take over. The effects of falls are halved, as not every market has them.
"""


@dataclass(frozen=True)
class AheadConstants:
    """A `window` is as many sessions as give one outcome that overlaps no other."""

    night: float = 0.35
    """The prior weight of 24 closed hours."""
    night_sessions: float = 3.0
    """That prior soon gives way, since markets differ most in their nights."""
    weekend: float = 0.1
    """What a weekend adds to a night, before any is seen."""
    weekend_sessions: float = 15.0
    holiday: float = 0.3
    """What each closed weekday adds, on which other markets trade."""
    holiday_sessions: float = 10.0
    event_night: float = 1.2
    """The prior factor on the size of a night that holds a release."""
    event_night_sessions: float = 8.0
    size_to_variance: float = 1.9
    """A night's variance over its squared mean size. It is π/2 for a normal law."""
    largest_night: float = 3.0
    """A night counts as at most this many deviations of a session."""
    weekday_sessions: float = 25.0
    """The weight of no effect in the book's effect of a weekday."""
    book_sessions: float = 100.0
    """The weight of the book's effect of a weekday in a series' own."""

    knots: int = 7
    """The times of day that the regression learns from. Their outcomes are nearly the same."""
    slope_windows: float = 100.0
    """The ridge penalty that holds each slope to its prior."""
    share_windows: float = 1.0
    """The same for the constants of the rest of today, the nights and the later sessions."""
    own_windows: float = 150.0
    """The same for a series' own constant."""
    errors_half_life: float = 250.0
    """In sessions."""
    deviations: tuple[float, ...] = (0.55, 0.48, 0.5, 0.55, 0.6)
    """The usual deviation of the errors, at horizons of SLOPE_SESSIONS whole sessions."""
    deviation_windows: float = 8.0
    shape_windows: float = 50.0
    """The weight of the usual shape of the errors."""
    widening: float = 2.0
    """With w windows of history, the errors' variance is widened by 1 + this / (w + 2)."""
    young_windows: float = 5.0
    """With fewer, a forecast is `young`."""
    least_later: float = 0.1
    """With less of its variance after the close, a horizon's law is that of `rest`, scaled up."""

    today_correlation: tuple[float, ...] = (0.7, 0.7, 0.5, 0.3, 0.2)
    """The weight of today's correlation in that of later sessions, by SLOPE_SESSIONS."""
    session_half_life: float = 60.0
    """The memory of the correlation of steps, in sessions."""
    night_half_life: float = 120.0
    """That of nights, of which a session gives only one."""
    night_correlation_sessions: float = 20.0
    """The weight of the sessions' correlation in the nights'."""
    freedoms: tuple[float, ...] = (5, 6, 8, 15, 20)
    """The degrees of freedom of a return's t law, by SLOPE_SESSIONS."""
    market_ratios: tuple[float, ...] = (1, 1, 0.92, 0.8, 0.8)
    """The market's usual squared return over its forecast variance, by SLOPE_SESSIONS. Over weeks
    some of its moves are undone. That of a hedged portfolio starts from 1."""
    ratio_windows: float = 25.0
    """The weight of those priors."""
    ratio_widening: float = 0.5
    """With w windows of history, each ratio is raised by 1 + this / (w + 1)."""
    riskmetrics_decay: float = 0.94
    """The baseline's, as published."""


AHEAD = AheadConstants()
