"""What the models are told about a book, besides its prices."""

from dataclasses import dataclass
from typing import Self

from rvcast.pipeline.market.hours.events import ScheduledEvent
from rvcast.pipeline.models.constants import CONSTANTS, Constants
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import DAY, REST, Horizon


@dataclass(frozen=True)
class Spec:
    """A book's series, hours and choice of models, and the events that are scheduled for it."""

    instruments: tuple[str, ...]
    spreads: tuple[str, ...] = ()
    bar_minutes: int = 5
    horizon_names: tuple[str, ...] = ("30m", "60m")
    horizons: tuple[int, ...] = (6, 12)  # In steps. `rest` comes before them, and is not listed.
    daily_model: str = "har"
    activity_method: str = "predictive"
    timezone: str = "UTC"
    step_minutes: tuple[int, ...] = ()  # The wall-clock minute at which each regular step starts.
    scheduled: tuple[ScheduledEvent, ...] = ()
    constants: Constants = CONSTANTS
    past_close: tuple[Horizon, ...] = ()  # From the shortest to the longest.

    @classmethod
    def of(cls, book: Book, scheduled: tuple[ScheduledEvent, ...] = ()) -> Self:
        """Describe a book under its plain `hours`. For those of another date, pass `book.on`."""
        bar = book.bar_minutes
        return cls(
            book.instruments,
            tuple(book.spreads),
            bar,
            tuple(book.horizon_bars),
            tuple(book.horizon_bars.values()),
            book.daily_model,
            book.activity_method,
            book.timezone,
            tuple(minute for start, end in book.spans for minute in range(start, end, bar)),
            scheduled,
            past_close=book.past_close,
        )

    @property
    def within_session(self) -> tuple[Horizon, ...]:
        """The horizons that both models forecast: `rest`, and then the lengths."""
        return (REST, *map(Horizon, self.horizon_names))

    @property
    def all_horizons(self) -> tuple[Horizon, ...]:
        """The horizons of the rows of `forecasts`."""
        return (*self.within_session, DAY, *self.past_close)

    @property
    def single_steps(self) -> bool:
        """Whether m is estimated from single steps, by one of the paper's own methods."""
        return self.activity_method != "predictive"

    @property
    def series(self) -> tuple[str, ...]:
        return (*self.instruments, *self.spreads)

    @property
    def groups(self) -> list[slice]:
        """The series that share a law: the instruments, then each spread alone."""
        count = len(self.instruments)
        return [slice(0, count), *(slice(k, k + 1) for k in range(count, len(self.series)))]
