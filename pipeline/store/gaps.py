"""Find where an instrument's stored history has no bars."""

from datetime import datetime, timedelta

from rvcast.pipeline.store.reader import Reader

_GAPS = """
WITH covered AS (
    SELECT ts - to_seconds(bar_seconds) AS opens, ts AS closes
    FROM raw_bars WHERE instrument = $instrument AND ts > $start AND ts <= $end
    UNION ALL SELECT $end, $end
), gaps AS (
    SELECT lag(closes) OVER (ORDER BY closes, opens) AS since, opens AS until FROM covered
)
SELECT coalesce(since, $start), until
FROM gaps
WHERE coalesce(since, $start) < until AND (since IS NULL OR until = $end OR until - since > $pause)
"""


def spans_without_bars(
    reader: Reader, instrument: str, start: datetime, end: datetime, pause: timedelta
) -> list[tuple[datetime, datetime]]:
    """List the spans before the first bar, after the last, and between two that `pause` parts."""
    return reader.rows(
        _GAPS, {"instrument": instrument, "start": start, "end": end, "pause": pause}
    )
