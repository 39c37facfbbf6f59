"""Instants. Arrays hold them as microseconds since 1970; everything else as zoned datetimes."""

from datetime import UTC, datetime, timedelta

MINUTE = 60_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def micros(instant: datetime) -> int:
    return (instant - _EPOCH) // timedelta(microseconds=1)


def instant(microseconds: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(microseconds))


def now() -> datetime:
    return datetime.now(UTC)
