"""Turn wall-clock times into instants."""

import numpy as np
import polars as pl

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.market.hours.times import solar_offset
from rvcast.pipeline.market.survey.zone import zones_with_offsets
from rvcast.pipeline.sources.files.reading import Reading, quoted
from rvcast.pipeline.sources.files.timing.doubts import NO_ZONE
from rvcast.pipeline.workspace.settings.ingest import Clock

_OFFSETS_SAMPLED = 200


class Zones:
    """Settles each row's zone: by its cell, else the option, else what the file implies."""

    def __init__(self, given: str | None, implied: tuple[str, str] | None, reading: Reading):
        """Take the option, and the zone that the header or the layout implies, with its source."""
        self._given, self._implied, self._reading = given, implied, reading
        self._used: dict[str, None] = {}

    def to_utc(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Turn `micros` into UTC. It becomes null where a clock change leaves no one answer."""
        micros = rows["micros"]
        for zone in rows["zone"].unique(maintain_order=True):
            if zone == "":
                self._use("in the file's times")
                if self._given:
                    self._reading.note("Times that carry their own zone keep it, whatever tz says.")
                continue
            clock = self._clock(zone)
            if not clock.shift and clock.zone not in self._reading.own_zones:
                self._reading.own_zones.append(clock.zone)
            places = rows["zone"].eq_missing(zone).arg_true()
            micros = micros.clone().scatter(places, _localize(rows[places], clock))
        return rows.with_columns(micros)

    def _clock(self, in_cell: str | None) -> Clock:
        if in_cell is not None:
            try:
                clock = Clock.parse(in_cell)
            except ValueError as error:
                if not self._given:
                    raise InputError(f"In its times, {error} Give that with --tz.") from None
            else:
                self._use(f"{in_cell} (in the file's times)")
                return clock
        if self._given:
            self._use(f"{self._given} (as given)")
            if self._implied and self._implied[0] != self._given:
                zone, source = self._implied
                self._reading.warn(f"Read in {self._given} as given, though {source} says {zone}.")
            return Clock.parse(self._given)
        if self._implied:
            self._use("{} (from {})".format(*self._implied))
            return Clock.parse(self._implied[0])
        raise InputError(NO_ZONE)

    def _use(self, description: str) -> None:
        self._used[description] = None
        self._reading.zone = ", ".join(self._used)


def check_offsets(cells: pl.Series) -> None:
    """Refuse times whose offset from UTC is that of no zone, such as -05:51."""
    if cells.dtype == pl.String:
        endings = cells.str.tail(len("-05:50:36")).unique()
        for offset in endings.str.extract(r"([+-]\d\d:?\d\d)(:\d\d)?$").drop_nulls().unique():
            if int(offset[-2:]) % 15 and cells.str.contains(rf":\d\d[.\d ]*\{offset}").any():
                raise InputError(solar_offset(offset))


def zones_shown(cells: pl.Series, micros: pl.Series) -> list[str]:
    """List the exchanges' zones that have the offsets written in these times, at those instants."""
    if isinstance(cells.dtype, pl.Datetime):
        zone = cells.dtype.time_zone
        if zone is None or not zone.startswith(("+", "-", "Etc/")):
            return [zone] if zone else []
    every = len(cells) // _OFFSETS_SAMPLED + 1
    written = cells.gather_every(every).cast(pl.String).str.extract(r":\d\d.*([+-]\d\d:?\d\d)\s*$")
    sample = pl.DataFrame({"offset": written, "at": micros.gather_every(every)}).drop_nulls()
    number = (
        sample["offset"].str.replace(":", "").cast(pl.Int64, strict=False).fill_null(0).to_numpy()
    )
    if not number.any():
        return []
    offsets, minutes = (
        np.sign(number) * (abs(number) // 100 * 60 + abs(number) % 100),
        sample["at"].to_numpy() // 60_000_000,
    )
    return zones_with_offsets(minutes, offsets)


def _localize(rows: pl.DataFrame, clock: Clock) -> pl.Series:
    """Convert to UTC. The hour that autumn repeats is told apart by the order of the rows."""
    wall = pl.from_epoch("micros", "us") - clock.shift

    def instants(ambiguous: pl.Expr) -> pl.Series:
        zoned = wall.dt.replace_time_zone(clock.zone, ambiguous=ambiguous, non_existent="null")
        try:
            return rows.select(zoned.dt.epoch("us")).to_series()
        except pl.exceptions.ComputeError:
            raise InputError(f"The zone {quoted(clock.zone)} is not known. Give --tz.") from None

    plain = instants(pl.lit("null"))
    if not plain.has_nulls():
        return plain
    series, micros = ("symbol", "contract"), pl.col("micros")
    rising = (micros.diff() > 0).mean().over(series)
    twice = pl.len().over(*series, micros) == 2
    first = micros.is_first_distinct().over(series)
    return instants(
        pl.when(~twice | rising.is_between(0.1, 0.9))
        .then(pl.lit("null"))
        .when(first == (rising > 0.5))
        .then(pl.lit("earliest"))
        .otherwise(pl.lit("latest"))
    )
