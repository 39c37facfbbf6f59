"""The sentences that go with a forecast: its events, its drivers, and what is amiss with it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any

import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.market.cleaning.doubts import NO_DOUBTS, Doubts
from rvcast.pipeline.models.constants.inputs import DRIVERS
from rvcast.pipeline.models.inputs.history import MIN_SESSIONS
from rvcast.pipeline.workspace.settings import Book
from rvcast.pipeline.workspace.settings.horizons import PAST_CLOSE, REST, Horizon

DRIVER_NAMES = dict(
    zip(
        DRIVERS,
        ("today's pace", "recent days", "the calendar", "events", "the rest of the book"),
        strict=True,
    )
)
WIDE_BANDS = (
    "liouville's m suits the close, so its bands over shorter horizons are too wide. Use "
    "adaptive's for those."
)
_LEAST_MULTIPLIER = 1.05  # An event that is expected to do less is listed as having no effect.
_some = partial(first_few, most=8, more=", and {} more")


def events_line(kinds: Sequence[Mapping[str, Any]], book: Book, day_of: datetime) -> str | None:
    """List a session's events, from the column `events` of its fit. `day_of` is the checkpoint."""
    listed, today = [], day_of.astimezone(book.zone).date()
    for time, name, multiplier in sorted(
        (time, kind["name"], kind["multiplier"]) for kind in kinds for time in kind["times"] or ()
    ):
        local = time.astimezone(book.zone)
        when = f"{local:%H:%M}" if local.date() == today else f"{local:%a %H:%M}"
        effect = f"×{multiplier:.1f}" if multiplier >= _LEAST_MULTIPLIER else "no effect"
        listed.append(f"{name} at {when} ({effect})")
    if not listed:
        return None
    return f"Events, with their usual effect on half an hour's variance: {', '.join(listed)}."


def narrow_bands(activity_method: str | None) -> str | None:
    """Warn of liouville's bands, if the method of their fit makes them too narrow.

    A fit of an earlier format has no method on record, and used one of the paper's own.
    """
    if activity_method == "predictive":
        return None
    cause = f'activity_method = "{activity_method}"' if activity_method else "this older fit"
    return (
        f"liouville's bands are too narrow on real prices, since {cause} takes m from single "
        'steps. Do not size a trade on them. The default, "predictive", mends that.'
    )


def on_liouvilles_bands(activity_method: str | None, book: Book) -> str | None:
    """Say what is amiss with liouville's bands in a table of forecasts.

    Such a table shows the shorter horizons of the primary model alone.
    """
    wide = book.primary_model == "liouville" and book.horizon_bars
    return narrow_bands(activity_method) or (WIDE_BANDS if wide else None)


def cut_horizons(book: Book, names: Iterable[str] = ()) -> Iterator[str]:
    """Warn of each length that is more than a session holds, and so always ends at the close.

    The horizons are these `names`, or else the book's.
    """
    for name in names or book.horizons:
        if Horizon(name).minutes > book.bars_per_session * book.bar_minutes:
            yield (
                f'The horizon "{name}" is longer than a session, so it ends at today\'s close, as '
                '"rest" does. To look past the close, use "open", or a number of sessions such as '
                '"5d".'
            )


def cautions(
    rows: pl.DataFrame, series: Sequence[Mapping[str, Any]], doubts: Doubts = NO_DOUBTS
) -> Iterator[str]:
    """Say what is amiss with a checkpoint's rows, given its fit's column `adaptive_series`."""
    yield from doubts.sentences
    stale = rows.filter(status="stale")["instrument"].unique(maintain_order=True)
    if unexplained := [name for name in stale if name not in doubts.locked]:
        yield (
            f"Stale: the newest bar of {_some(unexplained)} is missing or in doubt, so the "
            "forecast covers the time since the last good one too."
        )
    gaps = rows.filter(pl.col("estimated_steps") > 0).select("instrument", "estimated_steps")
    if counts := [f"{count} of {name}" for name, count in gaps.unique(maintain_order=True).rows()]:
        yield (
            f"Estimated: some of today's steps were not observed ({_some(counts)}). `so far` and "
            "the horizon `day` include an estimate of their variance."
        )
    young = [item for item in series if item["sessions"] < MIN_SESSIONS]
    if counts := [f"{item['instrument']} ({item['sessions']})" for item in young]:
        yield (
            f"Young: there are few sessions in the last year of {_some(counts)}, so the forecast "
            "borrows from the rest of the book, and its bands are wider."
        )
    within = rows.filter(horizon=REST, status="young")["instrument"].to_list()
    later = rows.filter(
        pl.col("horizon").is_in(PAST_CLOSE), ~pl.col("instrument").is_in(within), status="young"
    )
    if horizons := later["horizon"].unique(maintain_order=True).to_list():
        yield (
            f"Young: the history is short for {_some(horizons)}, so those forecasts lean on what "
            "is usual in other markets, and their bands are wider. Ingest more history."
        )
