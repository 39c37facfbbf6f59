"""Fit a book on a frame of bars, and forecast from the fit."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from rvcast.api import views
from rvcast.api.bars import Source, bars_of, is_parsed, since
from rvcast.api.display import Result, Summary
from rvcast.api.forecasting import Forecast
from rvcast.api.measures import grid_of
from rvcast.api.positions import PositionPricer, recent_expiries
from rvcast.pipeline.common.arrays import Floats
from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import RvcastError, UsageError
from rvcast.pipeline.common.user_warning import warn
from rvcast.pipeline.market import clock
from rvcast.pipeline.market.cleaning.doubts import doubts_at
from rvcast.pipeline.market.cleaning.earlier import MEMORY
from rvcast.pipeline.market.grid import Dates, Grid
from rvcast.pipeline.market.hours.sessions import (
    OLD_SESSIONS,
    next_session,
    sessions,
    sessions_between,
)
from rvcast.pipeline.market.hours.times import grid_time, local, parse_date, parse_time
from rvcast.pipeline.market.measures.continuous import ContinuousSeries
from rvcast.pipeline.market.sampling.rows import book_rows
from rvcast.pipeline.models import book as models
from rvcast.pipeline.models.ahead.calendar import last_session
from rvcast.pipeline.models.condition import condition
from rvcast.pipeline.models.fitting import learner_for
from rvcast.pipeline.models.inputs.spec import Spec
from rvcast.pipeline.models.liouville.daily_inference import infer
from rvcast.pipeline.models.outputs.summary import activities, estimates, expectations
from rvcast.pipeline.reporting.fit_tables import (
    Part,
    describe_adaptive,
    describe_paper,
    fitted_sessions,
)
from rvcast.pipeline.reporting.remarks import cautions, cut_horizons
from rvcast.pipeline.sources.releases import scheduled_events
from rvcast.pipeline.workspace.settings import Book

_DAY, _LONGEST_CLOSURE = timedelta(days=1), timedelta(days=21)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Both models, fitted on the sessions before `as_of`. `rvcast.fit` makes one."""

    book: Book
    as_of: date
    _models: models.BookFit
    _spec: Spec
    _daily_series: tuple[Dates, Floats, Floats]
    _row: dict[str, Any]  # What the table `fits` would hold.
    _grid: pl.DataFrame
    _findings: pl.DataFrame
    _options: dict[str, Any]
    _expiries: pl.DataFrame  # The last weeks' bars that name their contracts.

    @property
    def params(self) -> dict[str, float]:
        """The paper's model by name: the daily model's coefficients, mu, sigma, and each m."""
        law = {name: self._row[name] for name in ("mu", "sigma")}
        daily = {item["name"]: item["estimate"] for item in self._row["coefficients"]}
        return daily | law | {f"m[{it['instrument']}]": it["m"] for it in activities(self._row)}

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard errors of the daily model's coefficients and of each m."""
        daily = {item["name"]: item["std_error"] for item in self._row["coefficients"]}
        return daily | {f"m[{it['instrument']}]": it["std_error"] for it in activities(self._row)}

    @property
    def activity(self) -> pl.DataFrame:
        """Each series' `m` in use, and the paper's beside it, as in the view `activity`."""
        return self._keyed(pl.DataFrame(activities(self._row)))

    @property
    def daily_results(self) -> Any:
        """The daily model's regression, as statsmodels' RegressionResults with Newey-West errors.

        Under 120 sessions its last rows are the prior's. For "arfima" it is the autoregression of
        (1 − L)^d y, which takes d and the mean in `params` as given.

        Example:
            >>> print(fit.daily_results.summary())
            >>> fit.daily_results.t_test("daily + weekly + monthly = 1")
        """
        if (results := infer(self.book.daily_model, *self._daily_series).results) is None:
            raise UsageError(
                "On so short a history ARFIMA has no autoregression, and so no results object. Its "
                'estimates are in params. Give more history, or choose daily_model="har".'
            )
        return results

    @property
    def seasonality(self) -> pl.DataFrame:
        """Each series' intraday clock `rho` by step, as in the view `seasonality`."""
        times = self._row["step_times"]
        steps = {"step": range(1, len(times) + 1), "step_time": times}
        clocks = pl.concat(
            pl.DataFrame({"instrument": item["instrument"], **steps, "rho": item["rho"]})
            for item in self._row["series"]
        )
        minutes = pl.col("rho") * len(times) * self.book.bar_minutes
        return self._keyed(clocks.with_columns(minutes=minutes))

    def summary(self) -> Summary:
        """Describe both models, with estimates and standard errors, as `rvcast fit` does."""
        row, hours = self._row, self.book.on(self.as_of)
        parts: list[Part] = [
            fitted_sessions(row),
            "\nThe model adaptive:",
            *describe_adaptive(row, hours),
            "\nThe model liouville:",
            *describe_paper(row, hours),
        ]
        return Summary(f"Fit for {self.as_of}", parts)

    def plot(self, show: str | list[str] | None = None) -> Any:
        """Draw the intraday clock of the series in `show`, and the daily law, with Plotly."""
        from rvcast.monitor.figures.notebook import fit_plot

        daily = pl.DataFrame(self._row["daily_fit"], infer_schema_length=None)
        hours = self.book.on(self.as_of)
        return fit_plot(hours, self.seasonality, daily, self._row["sigma"], show)

    def forecast(self, bars: Source, at: str | datetime | None = None, **options: Any) -> Forecast:
        """Forecast the variance still to come, from what was known at a checkpoint.

        In a session after `as_of` the parameters stay as fitted, and the sessions in between
        bring the daily inputs up to date, as between a backtest's refits.

        Args:
            bars: The bars from `as_of` on. Earlier ones are not needed, and later ones only give
                each forecast's `actual`.
            at: A time, in the book's zone unless it has its own, or a time of day in the latest
                session. By default it is the latest bar, or after a close the next open.
            **options: Those of `read_bars`. By default they are those of the fit, unless the bars
                came from `read_bars`.

        Example:
            >>> noon = fit.forecast(bars, at="2025-03-12 12:00")
        """
        book, recent = self.book, since(bars, self._row["last_session"])
        if not options:
            # Parsed bars are stamped by their ends, however the fit's source was.
            options = {
                k: v for k, v in self._options.items() if k == "aliases" or not is_parsed(bars)
            }
        given = bars_of(recent, book, options)
        session, checkpoint = grid_time(views.NAME, book, self._time(given, at))
        self._check_serves(session.date)
        final = last_session(book, session.date, book.all_horizons).date
        with_outcomes, findings = self._grid_until(given, final)
        grid = with_outcomes.filter(pl.col("session_date") <= session.date)
        today = grid.filter(session_date=session.date)
        served, row = self._serving(
            grid.filter(pl.col("session_date") < session.date), session.date
        )
        returns = Grid.from_rows(today, [session.date], session.slots, book.series)
        tables = condition(served, self._spec, returns, session, checkpoint)
        doubts = doubts_at(findings, today, book, checkpoint)
        for caution in (
            *cautions(tables["forecasts"], row["adaptive_series"], doubts),
            *cut_horizons(book),
        ):
            warn(caution)
        path = views.path_until(today, checkpoint)
        recent = with_outcomes.filter(pl.col("session_date") >= session.date - _LONGEST_CLOSURE)
        series = ContinuousSeries.of(recent, book.spreads)
        # The outcome of an expiry past the close needs its later bars too.
        day = None if book.past_close else session.date
        prices = PositionPricer.of(book, grid, [self._expiries, given], options, day)
        return Forecast.of(book, checkpoint, tables, served, row, path, prices, series)

    def _time(self, bars: pl.DataFrame, at: str | datetime | None) -> datetime:
        if at is None:
            return max(latest := _latest(bars), next_session(self.book, latest).opens)
        time = parse_time(at, self.book, lambda: _latest_in_hours(bars, self.book))
        if (on_grid := grid_time(views.NAME, self.book, time)[1]) != time:
            warn(f"Using the last grid time before {at}: {local(on_grid, self.book)}.")
        return time

    def _check_serves(self, day: date) -> None:
        cure = f'Fit again, with as_of="{day}".'
        if day < self.as_of:
            raise UsageError(
                f"This fit is for {self.as_of}, and a forecast for {day} from it would look ahead. "
                + cure
            )
        if self.book.on(day).hours != self.book.on(self.as_of).hours:
            raise UsageError(f"The book's hours on {day} are not those of this fit. {cure}")

    def _grid_until(self, bars: pl.DataFrame, day: date) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Extend the fit's grid and findings by the sessions that these bars add, up to a date."""
        first = max(self._grid["session_date"]) + _DAY
        earlier = self._grid.filter(pl.col("session_date") >= first - MEMORY)
        added, found = book_rows(self.book, bars, clock.now(), first, day, earlier)
        return pl.concat([self._grid, added]), pl.concat([self._findings, found])

    def _serving(self, past: pl.DataFrame, day: date) -> tuple[models.BookFit, dict[str, Any]]:
        """Give the fitted parameters with the daily inputs of a session, and its row of `fits`."""
        last = max(past["session_date"])
        if len(missed := sessions(self.book, last + _DAY, day - _DAY)) > OLD_SESSIONS:
            warn(
                f"Old history: the bars lack the {len(missed)} sessions after {last}, so the "
                "forecast may be far off. Give the bars of those sessions too."
            )
        if day == self.as_of and len(past) == len(self._grid):
            return self._models, self._row
        scheduled = self._spec.scheduled
        learner = learner_for(past, self._findings, views.NAME, self.book, scheduled, day)
        served = learner.fit_for(self._models.parameters, np.array([day], dtype="datetime64[D]"))
        return served, self._row | expectations(learner, served, day)

    def _keyed(self, rows: pl.DataFrame) -> pl.DataFrame:
        key = {"fit_id": self._row["fit_id"], "book": views.NAME, "session_date": self.as_of}
        return pl.DataFrame(key).join(rows, how="cross")


def fit(bars: Source, book: Book, as_of: str | date | None = None, **options: Any) -> Fit:
    """Fit both models on the sessions before a date, as `rvcast fit` does. Nothing is stored.

    Args:
        bars: A pandas or polars frame with `symbol`, a zoned `bar_end` or `bar_start`, and
            `close`, or anything else that `read_bars` takes.
        book: The instruments, their hours, and the choice of models.
        as_of: The first date that the fit may forecast. By default it is that of the session
            under way at the latest bar, or else the next.
        **options: Those of `read_bars`, such as `tz` and `stamp`.

    Example:
        >>> fit = rvcast.fit(bars, book, as_of="2025-03-12")
        >>> fit.summary()
    """
    given = bars_of(bars, book, options)
    day = next_session(book, _latest(given)).date if as_of is None else parse_date(as_of)
    scheduled = scheduled_events(book, Path.cwd(), simulated=False)
    grid, findings = grid_of(given, book, last=day - _DAY)
    learner = learner_for(grid, findings, views.NAME, book, scheduled, day)
    try:
        parameters = learner.parameters(len(learner.history))
        fitted = learner.fit_for(parameters, np.array([day], dtype="datetime64[D]"))
        row = estimates(learner, fitted) | expectations(learner, fitted, day)
    except models.FIT_ERRORS as error:
        raise RvcastError(
            f"The book cannot be fitted: {error}. Look for odd sessions in rvcast.realized."
        ) from error
    row["fit_id"] = digest(day, book.model_dump_json(), row["coefficients"], row["series"])
    daily, expiries = learner.paper[0].daily_series(), recent_expiries(given, day)
    return Fit(book, day, fitted, learner.spec, daily, row, grid, findings, options, expiries)


def _latest(bars: pl.DataFrame) -> datetime:
    latest: datetime = bars.select(pl.col("ts").max()).item()
    return latest


def _latest_in_hours(bars: pl.DataFrame, book: Book) -> datetime:
    """Give the time of the latest bar, or the close before it if that bar is after hours."""
    latest = _latest(bars)
    begun = sessions_between(book, latest - _LONGEST_CLOSURE, latest)
    return max((min(s.closes, latest) for s in begun if s.opens < latest), default=latest)
