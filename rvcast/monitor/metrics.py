"""The workspace's state as Prometheus gauges."""

from collections import Counter
from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from rvcast.monitor.source import Source
from rvcast.pipeline.serving.timetable import timeouts

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(source: Source) -> bytes:
    """Fill a new registry for each scrape, so that a label that has gone is not reported again."""
    registry, problems = CollectorRegistry(), source.problems()

    def gauge(name: str, meaning: str, labels: Sequence[str] = ()) -> Gauge:
        return Gauge(name, meaning, labels, namespace="rvcast", registry=registry)

    with source.views() as views:
        settings, last_bars, latest = views.workspace.settings, views.last_bars(), views.latest()

    gauge("healthy", "1 if the workspace has no problem, else 0.").set(not problems)
    gauge("simulated", "1 if the prices are simulated, else 0.").set(settings.simulated)
    for name, found in (("problems", problems), ("warnings", source.warnings())):
        counts = gauge(name, f"How many {name} of a kind a book has.", ("book", "kind"))
        for labels, count in Counter((it.book or "", it.kind) for it in found).items():
            counts.labels(*labels).set(count)

    bars = gauge(
        "last_bar_timestamp_seconds",
        "The end of the last grid step that has a bar.",
        ("book", "instrument"),
    )
    for labels, time in last_bars.items():
        if labels[1] in settings.books[labels[0]].instruments:
            bars.labels(*labels).set(time.timestamp())

    checkpoint = gauge(
        "last_checkpoint_timestamp_seconds", "The newest checkpoint that has a forecast.", ("book",)
    )
    latency = gauge(
        "checkpoint_latency_seconds",
        "The time from that checkpoint to its forecast, if that was scheduled and on time.",
        ("book",),
    )
    for row in latest.unique("book").iter_rows(named=True):
        checkpoint.labels(row["book"]).set(row["checkpoint"].timestamp())
        waited, book = row["issued_at"] - row["checkpoint"], settings.books[row["book"]]
        if row["origin"] == "scheduled" and waited <= timeouts(views.workspace, book).late_after:
            latency.labels(row["book"]).set(max(0, waited.total_seconds()))

    keys = ("book", "instrument", "horizon")
    vols = gauge(
        "forecast_volatility_ratio", "The primary model's newest annualised forecast.", keys
    )
    for *key, vol in latest.select(*keys, "vol").rows():
        vols.labels(*key).set(vol)
    return generate_latest(registry)
