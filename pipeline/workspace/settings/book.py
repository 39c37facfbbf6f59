"""A book: instruments that are forecast jointly, and the hours in which they trade."""

from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, FiniteFloat, field_validator, model_validator

from rvcast.pipeline.workspace.settings.horizons import DAY, REST, Horizon, in_order
from rvcast.pipeline.workspace.settings.hours import Hours, night_spans, spans_of, step_starts
from rvcast.pipeline.workspace.settings.money import Contract, Currency, Positive
from rvcast.pipeline.workspace.settings.values import Section, check_zone, did_you_mean, minutes

MAX_INSTRUMENTS = 100
MIN_BARS = 4
DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

EventName = Literal["boe", "ecb", "fomc", "rbi", "us_cpi", "us_payrolls"]
Night = Literal["day_before", "last_session", "last_session_unless_holiday"]


def _length(text: str) -> str:
    minutes(text)
    return text


Length = Annotated[str, AfterValidator(_length)]
HorizonName = Annotated[str, AfterValidator(lambda text: str(Horizon.parse(text)))]


class SummerHours(Section):
    """The hours that a book keeps while the clocks of some zone are on summer time."""

    zone: Annotated[str, AfterValidator(check_zone)]
    hours: Hours

    def apply_on(self, day: date) -> bool:
        # Offsets are compared, since the zone database calls Ireland's winter its saving time.
        noon, zone = datetime.combine(day, time(12)), ZoneInfo(self.zone)
        today, *seasons = (
            zone.utcoffset(at) or timedelta()
            for at in (noon, noon.replace(month=1, day=1), noon.replace(month=7, day=1))
        )
        return today > min(seasons)


class Book(Section):
    """A book is a set of instruments that are forecast jointly, with the hours that they trade.

    It takes the keys of a `[books.NAME]` table, which docs/configuration.md describes.

    Parameters
    ----------
    instruments : list of str
        The names of 1 to 100 instruments, as the bars give them.
    timezone : str
        The IANA name of the zone whose wall clock the hours follow.
    hours : list of str
        The spans of a session in trading order, such as `["09:00-11:30", "12:30-15:00"]`.
    bar : str, default "5m"
        The length of one step of the return grid.
    calendars : list of str, optional
        Names from exchange-calendars, which give holidays and early closes.
    horizons : list of str, default ["30m", "60m"]
        Horizons beside `rest` and `day`: lengths within the session, `"open"`, or `"1d"` to
        `"63d"`.

    Examples
    --------
    >>> Book(instruments=["ES"], timezone="America/Chicago", hours=["08:30-15:00"]).bars_per_session
    78
    """

    instruments: tuple[str, ...]
    timezone: Annotated[str, AfterValidator(check_zone)]
    hours: Hours
    hours_until: dict[date, Hours] = Field(default_factory=dict)
    summer_hours: SummerHours | None = None
    special_hours: dict[date, Hours] = Field(default_factory=dict)
    closed: tuple[date, ...] = ()
    bar: Length = "5m"
    checkpoint_every: Length = Field(default_factory=lambda given: _default_every(given))
    calendars: tuple[str, ...] = ()
    days: Literal["weekdays", "all", "calendars"] | tuple[str, ...] = Field(
        default_factory=lambda given: "calendars" if given.get("calendars") else "weekdays"
    )
    night: Literal["auto", Night] = "auto"
    daily_model: Literal["har", "harq", "arfima"] = "har"
    horizons: tuple[HorizonName, ...] = ("30m", "60m")
    primary_model: Literal["adaptive", "liouville"] = "adaptive"
    activity_method: Literal["predictive", "mle", "joint", "moments"] = "predictive"
    spreads: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)
    events: str | None = None
    builtin_events: Literal["auto"] | tuple[EventName, ...] = "auto"
    positions: str | None = None
    paused: bool = False
    contracts: dict[str, Contract] = Field(default_factory=dict)
    currency: Currency | None = None
    fx: dict[Currency, Positive] = Field(default_factory=dict)

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def bar_minutes(self) -> int:
        return minutes(self.bar)

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The spans of `hours`, in wall-clock minutes from the midnight of the session's date.

        A session is dated by the day on which it ends, so one that opens the evening before
        starts at a negative minute.
        """
        return list(spans_of(self.hours))

    @property
    def bars_per_session(self) -> int:
        return sum(end - start for start, end in self.spans) // self.bar_minutes

    @property
    def weekdays(self) -> frozenset[int]:
        """The days of the week that `days` allows, with Monday as 0. Calendars may close more."""
        if isinstance(self.days, tuple):
            return frozenset(map(DAY_NAMES.index, self.days))
        return frozenset(range(5 if self.days == "weekdays" else 7))

    @property
    def sessions_per_year(self) -> float:
        """The sessions by which volatility is annualised: 252 for any week of five days."""
        week = len(self.weekdays)
        if self.days == "calendars" and set(self.calendars) != {"24/7"}:
            week = 5
        return 365.0 if week == 7 else 252 * week / 5

    @property
    def horizon_bars(self) -> dict[str, int]:
        """This maps each horizon that is a length within the session to its number of steps."""
        lengths = (horizon for horizon in map(Horizon, self.horizons) if horizon.minutes)
        return {horizon: horizon.minutes // self.bar_minutes for horizon in lengths}

    @property
    def past_close(self) -> tuple[Horizon, ...]:
        """The horizons that cross a close, from the shortest to the longest."""
        return tuple(horizon for horizon in in_order(self.horizons) if horizon.crosses_close)

    @property
    def all_horizons(self) -> tuple[Horizon, ...]:
        """Every horizon of the book's forecasts, in the order in which they are shown."""
        return (REST, *map(Horizon, self.horizon_bars), DAY, *self.past_close)

    @property
    def scored_horizons(self) -> tuple[Horizon, ...]:
        """The horizons that have a law and a record of their own: all but `day`."""
        return tuple(horizon for horizon in self.all_horizons if horizon != DAY)

    def model_for(self, horizon: str) -> str:
        """Name the model that is shown for a horizon. Only `adaptive` goes past the close."""
        return "adaptive" if Horizon(horizon).crosses_close else self.primary_model

    def with_horizons(self, names: Iterable[str]) -> Self:
        """Return the book with these horizons too. Raises ValueError for a faulty one."""
        listed = {Horizon(name).minutes or name: name for name in (*names, *self.all_horizons)}
        added = [name for name in listed.values() if name not in self.all_horizons]
        horizons = (*self.horizons, *(str(Horizon.parse(name)) for name in added))
        wider = self.model_copy(update={"horizons": horizons})
        wider._check_horizons()
        return wider

    @property
    def series(self) -> tuple[str, ...]:
        """The series are all that is forecast: the instruments, then the spreads."""
        return (*self.instruments, *self.spreads)

    def on(self, day: date) -> Self:
        """Return the book whose plain `hours` are those in force on a day.

        Special hours that lie within the usual ones only shorten that session, as a calendar's
        early close does, so the usual ones remain in force.
        """
        if not (self.hours_until or self.summer_hours or self.special_hours):
            return self
        hours = self.hours
        if later := [until for until in self.hours_until if day <= until]:
            hours = self.hours_until[min(later)]
        elif self.summer_hours and self.summer_hours.apply_on(day):
            hours = self.summer_hours.hours
        if special := self.special_hours.get(day):
            own, usual = (set(step_starts(spans_of(h), self.bar_minutes)) for h in (special, hours))
            hours = hours if own <= usual else special
        return self.model_copy(
            update={
                "hours": hours,
                "hours_until": {},
                "summer_hours": None,
                "special_hours": {day: special} if special else {},
            }
        )

    def _all_hours(self) -> dict[str, tuple[str, ...]]:
        """Map each key that states hours, as a message would name it, to those hours."""
        stated = {"hours": self.hours}
        stated |= {f"hours_until.{day}": hours for day, hours in self.hours_until.items()}
        stated |= {f"special_hours.{day}": hours for day, hours in self.special_hours.items()}
        return stated | ({"summer_hours": self.summer_hours.hours} if self.summer_hours else {})

    @field_validator("instruments")
    @classmethod
    def _check_instruments(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not 1 <= len(names) <= MAX_INSTRUMENTS:
            raise ValueError(f"List 1 to {MAX_INSTRUMENTS} instruments, not {len(names)}.")
        for name, count in Counter(names).items():
            if not name or name != name.strip():
                raise ValueError(f'"{name}" is empty or has blanks around it. Remove them.')
            if count > 1:
                raise ValueError(f'"{name}" is listed {count} times. List it once.')
        return names

    @field_validator("days", mode="before")
    @classmethod
    def _check_days(cls, days: object) -> object:
        if days in ("weekdays", "all", "calendars"):
            return days
        if isinstance(days, list | tuple) and days:
            names = [str(name).lower() for name in days]
            if set(names) <= set(DAY_NAMES):
                return tuple(dict.fromkeys(names))
        raise ValueError(
            f'Write "weekdays", "all", or a list such as ["sun", "mon", "tue", "wed", "thu"], '
            f"not {days!r}."
        )

    @field_validator("calendars")
    @classmethod
    def _check_calendars(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            import exchange_calendars  # Slow to import, and many books name no calendar.

            if name not in (known := exchange_calendars.get_calendar_names()):
                raise ValueError(
                    f'"{name}" is not a calendar of exchange_calendars, such as "XLON" or "CMES".'
                    + did_you_mean(name, known)
                )
        return names

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        bar = self.bar_minutes
        for key, hours in self._all_hours().items():
            for text, (start, end) in zip(hours, spans_of(hours), strict=True):
                if (end - start) % bar:
                    raise ValueError(
                        f'{key}: "{text}" is not a whole number of {self.bar} bars. '
                        "Move one of its ends, or change bar."
                    )
            if len(step_starts(spans_of(hours), bar)) < MIN_BARS and "special" not in key:
                raise ValueError(
                    f"{key}: a session needs at least {MIN_BARS} bars. Lengthen it, or shorten bar."
                )
        self._check_multiple("checkpoint_every", self.checkpoint_every)
        self._check_horizons()
        return self

    def _check_horizons(self) -> None:
        for name in self.horizon_bars:
            self._check_multiple("horizons", name)
        if len({*self.horizon_bars.values(), *self.past_close}) < len(self.horizons):
            raise ValueError("horizons: a length is listed twice. List it once.")

    def _check_multiple(self, key: str, text: str) -> None:
        if minutes(text) % self.bar_minutes:
            raise ValueError(f'{key}: "{text}" is not a multiple of bar ({self.bar}).')

    @model_validator(mode="after")
    def _check_week(self) -> Self:
        if self.days == "calendars" and not self.calendars:
            raise ValueError('days: "calendars" needs a calendar. Name one under calendars.')
        if both := sorted(self.special_hours.keys() & self.closed):
            raise ValueError(f"closed: {both[0]} also has special_hours. Keep it in one of them.")
        has_night = any(night_spans(spans_of(hours)) for hours in self._all_hours().values())
        if self.night.startswith("last_session") and not has_night:
            raise ValueError(
                "night: the hours have no night session, which opens before midnight and is over "
                'by 08:00. List it first, as in ["21:00-02:30", "09:00-15:00"], or remove the key.'
            )
        return self

    @model_validator(mode="after")
    def _check_spreads(self) -> Self:
        for name, legs in self.spreads.items():
            if name in self.instruments or not name.strip():
                raise ValueError(f'spreads: "{name}" needs a name that no instrument has.')
            if unknown := [leg for leg in legs if leg not in self.instruments]:
                raise ValueError(
                    f'spreads: "{name}" uses "{unknown[0]}", which is not among the book\'s '
                    f"instruments ({', '.join(self.instruments)})."
                )
            if not any(legs.values()):
                raise ValueError(f'spreads: "{name}" needs a leg whose weight is not 0.')
        return self

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.fx and not self.currency:
            raise ValueError('fx: say which currency the rates lead into, as in currency = "EUR".')
        if self.currency and self.fx.get(self.currency, 1) != 1:
            raise ValueError(f"fx: {self.currency} is the book's own currency. Remove its rate.")
        return self


def _default_every(given: dict[str, object]) -> str:
    """Checkpoints fall every five minutes, or every bar where bars do not divide five minutes."""
    bar = str(given.get("bar", "5m"))
    return bar if 5 % minutes(bar) else "5m"
