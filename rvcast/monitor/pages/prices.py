"""Each price with its cone to the close, for the Today and Risk pages."""

from datetime import datetime

from rvcast.monitor.figures.parts import Figure
from rvcast.monitor.figures.risk import price_cone
from rvcast.monitor.figures.style import Colours
from rvcast.monitor.source import BookViews
from rvcast.pipeline.market.hours.sessions import Session


def price_cones(
    data: BookViews, session: Session, at: datetime, shown: Colours
) -> dict[str, Figure]:
    """Draw the shown instruments that have a price at this checkpoint. A spread has none."""
    prices = data.at_checkpoint("forecast_prices", at)
    curve, paths = (
        data.at_checkpoint("forecast_curve", at),
        data.of_session("rv_path", session.date),
    )
    events = data.events_during(session)
    return {
        name: price_cone(data.book, session, colour, paths, own, curve, events)
        for name, colour in shown.items()
        if not (own := prices.filter(instrument=name)).is_empty()
    }
