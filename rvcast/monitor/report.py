"""The track record as one HTML file that needs no server and no network."""

from rvcast.monitor.choices import SOURCES
from rvcast.monitor.pages.record import record
from rvcast.monitor.rendering import PLOTLY, STATIC, render
from rvcast.monitor.source import Source
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.market import clock
from rvcast.pipeline.workspace.folder import Workspace

_SCRIPTS = (PLOTLY, STATIC / "charts.js", STATIC / "tables.js")


def report_html(workspace: Workspace, book: str | None = None) -> str:
    """Render the record of the named book, or of each book that has scores."""
    with Source(workspace).views() as views:
        records = [
            (data, found)
            for data in (views.books() if book is None else [views.book(book)])
            for source in SOURCES
            if (found := record(data, source))
        ]
    if not records:
        raise RvcastError(
            "There is no track record to report: no forecast has been scored. Run `rvcast "
            "backtest`, or leave `rvcast serve` running through a session's close."
        )
    return render(
        "report.html",
        records=records,
        simulated=workspace.settings.simulated,
        now=clock.now(),
        style=(STATIC / "monitor.css").read_text(encoding="utf-8"),
        scripts=[path.read_text(encoding="utf-8") for path in _SCRIPTS],
    )
