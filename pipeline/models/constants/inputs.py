"""The inputs of `adaptive`'s regression. Each is declared here, with all that is known of it.

`adaptive/predictors.py` computes those that are known before the open, and `adaptive/features.py`
the others. To compute an input that is not declared is an error.
"""

from dataclasses import dataclass
from typing import Literal, get_args

Driver = Literal["pace", "recent_days", "calendar", "events", "book"]
DRIVERS: tuple[Driver, ...] = get_args(Driver)


@dataclass(frozen=True)
class Input:
    """One input of the regression."""

    name: str
    driver: Driver
    """The factor of `forecast_drivers` that holds its effect."""
    group: str
    """The inputs that the ablation benchmark switches off together."""
    prior: float = 0.0
    """The round figure that its slope shrinks toward, which carries a book with little history:
    volatility persists, reverts toward its longer means, and shows an event's effect in full."""
    widens: bool = False
    """Whether the book's average of it also says how large the errors will be."""
    on: bool = True
    """An input that is off is 0."""

    @property
    def by_horizon(self) -> bool:
        """Whether it has a column for each horizon. Its prior is that of the horizon's own."""
        return self.name.endswith("_ahead")


INPUTS = (
    # The log of today's mean absolute return over its usual size, at three half-lives.
    Input("size_fast", "pace", "pace", prior=0.2, widens=True),
    Input("size_slow", "pace", "pace", prior=0.25, widens=True),
    Input("size_day", "pace", "pace", prior=0.2, widens=True),
    Input("accrued", "pace", "pace"),
    Input("drift_fast", "pace", "drift"),
    Input("drift_slow", "pace", "drift"),
    Input("drift_day", "pace", "drift"),
    # What finer bars, ranges and volume show beyond the closes.
    Input("fine_fast", "pace", "finer bars", prior=0.15),
    Input("fine_slow", "pace", "finer bars", prior=0.15),
    Input("fine_day", "pace", "finer bars", prior=0.1),
    Input("fine_1", "recent_days", "finer bars"),
    Input("fine_5", "recent_days", "finer bars"),
    Input("ranges_fast", "pace", "high-low ranges"),
    Input("ranges_slow", "pace", "high-low ranges"),
    Input("ranges_day", "pace", "high-low ranges"),
    Input("ranges_1", "recent_days", "high-low ranges"),
    Input("volume_fast", "pace", "volume"),
    Input("volume_slow", "pace", "volume"),
    Input("volume_day", "pace", "volume"),
    Input("volume_1", "recent_days", "volume"),
    Input("volume_5", "recent_days", "volume"),
    # Where the price has been, in units of the move that was expected by now.
    Input("move", "pace", "today's path"),
    Input("range", "pace", "today's path"),
    Input("drawdown", "pace", "today's path"),
    Input("drawup", "pace", "today's path"),
    Input("gap", "pace", "overnight gap"),
    Input("gap_size", "pace", "overnight gap"),
    Input("since_close", "pace", "overnight gap"),
    # The level over so many sessions, less the last week's.
    Input("level_1", "recent_days", "past levels", prior=0.1),
    Input("level_2", "recent_days", "past levels"),
    Input("level_22", "recent_days", "past levels", prior=0.1, widens=True),
    Input("level_66", "recent_days", "past levels"),
    Input("level_250", "recent_days", "past levels", widens=True),
    Input("return_1", "recent_days", "past returns"),
    Input("return_5", "recent_days", "past returns"),
    Input("return_22", "recent_days", "past returns"),
    Input("late_1", "recent_days", "yesterday's last quarter", prior=0.1),
    # How the shape of like days differs from the usual one, over today so far and over a horizon.
    Input("week_behind", "recent_days", "recent shapes"),
    Input("week_ahead", "recent_days", "recent shapes"),
    Input("month_behind", "recent_days", "recent shapes"),
    Input("month_ahead", "recent_days", "recent shapes", widens=True),
    Input("weekday_behind", "calendar", "the weekday's shape", widens=True),
    Input("weekday_ahead", "calendar", "the weekday's shape", widens=True),
    Input("monthday_behind", "calendar", "the shape of its place in the month"),
    Input("monthday_ahead", "calendar", "the shape of its place in the month", widens=True),
    *(Input(f"weekday_{day}", "calendar", "the weekday", widens=True) for day in range(7)),
    Input("after_pause", "calendar", "pauses and a month's ends", widens=True),
    Input("month_start", "calendar", "pauses and a month's ends"),
    Input("month_end", "calendar", "pauses and a month's ends"),
    Input("event_behind", "events", "scheduled events"),
    Input("event_ahead", "events", "scheduled events", prior=1.0, widens=True),
    # Yesterday's level says less about today if an event raised it.
    Input("level_by_events", "recent_days", "scheduled events"),
    # The book's average of an input, less the instrument's own.
    Input("book_size_fast", "book", "the book"),
    Input("book_size_slow", "book", "the book"),
    Input("book_size_day", "book", "the book"),
    Input("book_move", "book", "the book"),
    Input("book_level_1", "book", "the book"),
    Input("book_level_22", "book", "the book"),
    Input("book_return_1", "book", "the book"),
    # Variance does not follow its inputs in a straight line, even in logs. These are rounded |x|.
    Input("bent_pace", "pace", "bends", widens=True),
    Input("bent_pace_long", "recent_days", "bends", widens=True),
    Input("bent_size_fast", "pace", "bends"),
    Input("bent_drift_slow", "pace", "bends"),
    Input("bent_move", "pace", "bends"),
    Input("bent_gap", "pace", "bends"),
    Input("bent_level_1", "recent_days", "bends"),
    Input("bent_level_22", "recent_days", "bends"),
    Input("bent_level_250", "recent_days", "bends"),
    Input("bent_return_1", "recent_days", "bends"),
    Input("bent_return_5", "recent_days", "bends"),
)
