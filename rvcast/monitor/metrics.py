"""The workspace's state in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterator

from rvcast.monitor.api import Selection, latest_forecasts
from rvcast.monitor.pages.operations import feeds
from rvcast.monitor.source import BookViews, Source

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
GAUGES = {
    "rvcast_healthy": "1 if the workspace has no problem, else 0.",
    "rvcast_simulated": "1 if the workspace holds simulated prices, else 0.",
    "rvcast_problems": "How many problems of a kind a book has.",
    "rvcast_last_bar_timestamp_seconds": "The end of the last grid step that has a bar.",
    "rvcast_last_checkpoint_timestamp_seconds": "The newest checkpoint that has a forecast.",
    "rvcast_checkpoint_latency_seconds": "From that checkpoint to its forecast, if scheduled.",
    "rvcast_forecast_volatility_ratio": "The primary model's newest forecast, annualised.",
}

Sample = tuple[str, dict[str, str], float]


def exposition(source: Source) -> str:
    problems = Counter((problem.book or "", problem.kind) for problem in source.problems())
    samples: list[Sample] = [
        ("rvcast_healthy", {}, not problems),
        ("rvcast_simulated", {}, source.workspace.settings.simulated),
        *(("rvcast_problems", {"book": b, "kind": kind}, n) for (b, kind), n in problems.items()),
    ]
    with source.views() as views:
        samples += [sample for data in views.books() for sample in _of_book(data)]
    lines = []
    for gauge, meaning in GAUGES.items():
        lines += [f"# HELP {gauge} {meaning}", f"# TYPE {gauge} gauge"]
        lines += [f"{name}{_labels(of)} {float(v)!r}" for name, of, v in samples if name == gauge]
    return "\n".join(lines) + "\n"


def _of_book(data: BookViews) -> Iterator[Sample]:
    book = {"book": data.name}
    for name, time in feeds(data).items():
        if time is not None:
            yield "rvcast_last_bar_timestamp_seconds", book | {"instrument": name}, time.timestamp()
    rows = latest_forecasts(data, Selection(book=data.name)).to_dicts()
    for row in rows[:1]:
        yield "rvcast_last_checkpoint_timestamp_seconds", book, row["checkpoint"].timestamp()
        if row["origin"] == "scheduled":
            latency = row["issued_at"] - row["checkpoint"]
            yield "rvcast_checkpoint_latency_seconds", book, max(0, latency.total_seconds())
    for row in rows:
        labels = book | {"instrument": row["instrument"], "horizon": row["horizon"]}
        yield "rvcast_forecast_volatility_ratio", labels, row["annualised_vol"]


def _labels(labels: dict[str, str]) -> str:
    escapes = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
    pairs = ",".join(f'{key}="{value.translate(escapes)}"' for key, value in labels.items())
    return f"{{{pairs}}}" if labels else ""
