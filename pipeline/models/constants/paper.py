"""The modelling constants of `liouville`. They are the same for every market."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperConstants:
    """The constants of the paper's own fit, which matter only on a short or an odd history.

    Releases have promised the numbers of `mle`, `joint` and `moments`, so these do not change.
    """

    long_history: int = 120
    """From this many sessions on, a daily model is exactly least squares. That is half a year."""
    har_prior: tuple[float, ...] = (0.0, 0.4, 0.3, 0.2, 0.0)
    """Round HAR and HARQ coefficients of centred y, with the usual persistence of 0.9."""
    prior_d: float = 0.4
    """The long memory that Andersen, Bollerslev, Diebold and Labys (2003) found in log RV."""
    prior_sigma: float = 0.5
    """A round figure for the standard deviation of a day's surprise in log RV."""
    prior_sessions: int = 60
    """The coefficients' priors weigh as much as this many sessions of typical regressors."""
    prior_sigma_sessions: int = 5
    """The weight of `prior_sigma`. It is small, since a deviation is learned sooner than slopes."""
    least_sigma: float = 0.02
    """A series that never changes must not give a law without width."""
    most_ar_lags: int = 5
    """ARFIMA's autoregression reaches back a week at most."""
    sessions_per_ar_lag: int = 40
    """Each of its lags takes this many sessions of history."""
    least_share: float = 0.05
    """A step that has never moved still could, so its rho is at least this much of the average."""
    most_activity: float = 2.0
    """The cap on m per step, four times the Gaussian figure. If nearly every move is one tick, the
    likelihood has no peak."""
    book_sessions: float = 10.0
    """A step that was seldom observed borrows up to this many sessions of the book's clock."""


@dataclass(frozen=True)
class PredictiveConstants:
    """The constants of `activity_method = "predictive"`. docs/accuracy.md has what each gains."""

    own_scales: bool = True
    """Whether each instrument's scale follows its own daily model, or is fixed."""
    progress: tuple[float, ...] = (0, 0.04, 0.1, 0.25, 0.45, 0.65, 0.8, 0.92, 0.98)
    """The parts of a session after which T is chosen. They are close where T changes fastest."""
    neighbour_weight: float = 0.3
    """The weight of the scores at the next such time. A single instrument's open has none."""
    sessions: int = 450
    """T is chosen on the last so many, nearly two years. Weighting recent ones gained nothing."""
    least_activity: float = 0.5
    """The smallest mean m that is tried: that of a session with one Gaussian return."""
    least_concentration: float = 0.25
    """The least activity of a horizon. Half an hour of a long session would have so little of the m
    that suits the close that its median would be almost 0. Only such a horizon gets a larger T, so
    those of an ordinary session remain one process."""
    candidates: int = 13
    """So many values are tried, each about 1.6 times the last, and the best is refined."""
    prior_activity: float = 10.0
    """Real books have a mean m near this. It weighs about one session, and settles a flat score."""
    least_coverage: float = 0.75
    """A part of a session is scored if this share of its expected variance was observed."""
    blocks: int = 4
    """The instruments' m are in the proportions that they have over this many parts of a session.
    Over single steps, they would mostly show the size of the tick."""
    book_sessions: float = 20.0
    """An instrument's dispersion over those parts is shrunk toward the book's by this many."""
    young_sessions: float = 5.0
    """With s sessions, an instrument's m is divided by 1 + this / (1 + s). So a new one, whose
    scale is a guess, has wide bands and little say in the others' forecasts."""


PAPER = PaperConstants()
