"""The user's choices, which live in a page's address so that any view can be bookmarked."""

from collections.abc import Sequence

from starlette.datastructures import QueryParams

from rvcast.monitor.figures.style import Colours, shown_series
from rvcast.monitor.source import BookViews
from rvcast.pipeline.common.errors import UsageError

MODELS = ("adaptive", "liouville")
LIVE, BACKTEST = SOURCES = ("live", "backtest")


def one_of(given: str | None, kind: str, options: Sequence[str], default: str | None = None) -> str:
    """Check the given option. Without one, take the default or else the first."""
    if not given:
        return default or options[0]
    if given not in options:
        raise UsageError(f'There is no {kind} "{given}". Choose from: {", ".join(options)}.')
    return given


def shown_colours(query: QueryParams, data: BookViews) -> Colours:
    """The instruments and spreads to draw, each with its colour, in the book's order."""
    return {name: data.colours[name] for name in shown_series(data.book, query.getlist("show"))}
