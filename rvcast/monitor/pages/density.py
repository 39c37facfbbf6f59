"""The Today page's joint density, from the stored laws."""

from datetime import datetime
from functools import lru_cache
from typing import Any

import polars as pl

from rvcast.monitor.figures import density
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session
from rvcast.pipeline.models.outputs.law_codec import law_from_json
from rvcast.pipeline.workspace.settings.horizons import REST


def joint_density(
    data: BookViews, session: Session, rows: pl.DataFrame, at: datetime, pair: tuple[str, str]
) -> dict[str, Any] | None:
    """Draw the contours at a checkpoint and at earlier ones. None if the pair has no density."""
    stored = data.frame(
        "SELECT checkpoint, instruments, law FROM forecast_laws WHERE book = $1 "
        f"AND session_date = $2 AND model = $3 AND horizon = '{REST}' AND len(instruments) > 1",
        session.date,
        rows["model"][0],
    )
    laws = {
        time: (law, (names.index(pair[0]), names.index(pair[1])))
        for time, names, law in stored.rows()
        if set(pair) <= set(names)
    }
    if at not in laws or _contours(*laws[at]) is None:
        return None
    times = [*(time for time in _quarters(session, sorted(laws)) if time < at), at]
    found = {time: drawn for time in times if (drawn := _contours(*laws[time]))}
    colours = {name: data.colours[name] for name in pair}
    return {"figure": density.joint_density(colours, rows, found), "still": found[at].still}


@lru_cache(maxsize=512)
def _contours(law: str, columns: tuple[int, int]) -> density.Contours | None:
    return density.contours(law_from_json(law).marginal(columns))


def _quarters(session: Session, times: list[datetime]) -> list[datetime]:
    """The first checkpoint of each quarter of the session: the times of the paper's four panels."""
    quarter = {4 * session.steps_done(time) // len(session.ends): time for time in times[::-1]}
    return sorted(quarter.values())
