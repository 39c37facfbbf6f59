"""The constants by which both models read a history.

Releases have promised the numbers of the paper's own methods, which depend on these.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LevelConstants:
    """How a past session's level is found from the steps that were observed."""

    largest_step: float = 8.0
    """A return counts as at most this many times its session's level, so that a jump does not bend
    the shape. That is over six standard deviations."""
    flat_sessions: float = 5
    """The first estimate of the shape starts flat, with the weight of a week."""
    steps_to_trust: float = 4
    """In a session that is nearly all unobserved, so many steps weigh as much as the session
    before. Fewer say less about a level than yesterday does."""
    calm_power: float = 4
    """A fall in the level is believed by the observed share of the usual steps, to this power. So a
    half day's calm counts for a sixteenth."""
    usual_sessions: int = 22
    """The usual number of observed steps is a month's, so that new hours soon become usual."""
    limit_deviations: float = 2.0
    """A price that has moved and then stopped is probably locked at a limit. Its session has at
    least the variance of which the move is this many standard deviations: a large ordinary move."""


@dataclass(frozen=True)
class ClockConstants:
    """How much of the intraday shape follows another zone's clock. Chosen on `eu` and `nse`."""

    prior_shares: tuple[tuple[str, float], ...] = (
        ("America/New_York", 0.6),
        ("Europe/London", 0.25),
    )
    """The share that follows each clock in its working day, until the book's history says
    otherwise. Where both cities are at work, the first one leads."""
    working_day: tuple[int, int] = (7 * 60, 17 * 60)
    """In minutes. It starts early enough to hold the morning's releases."""
    own_edge_minutes: int = 30
    """Bursts this near to the book's own opens and closes start as its own."""
    prior_returns: float = 5.0
    """The prior share weighs as much as so many returns at a step that the move would double. It is
    small, since a year has only about 20 sessions with the rare offset."""
    residual_sessions: float = 5.0
    """What neither guess explains is shrunk toward nothing, by a week."""
    share_minutes: float = 10.0
    """The width of the share's Gaussian smoother. It is narrow, as the burst of an open is."""
    residual_minutes: float = 20.0
    """The same for what neither guess explains, which is noisier."""
    least_shape: float = 0.1
    """A step that has never moved still could."""
    most_share: float = 1.3
    """A share is noisy, so a cap of 1 would understate a burst that follows the clock wholly."""
