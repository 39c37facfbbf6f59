"""The learned effect of scheduled events on the size of the returns around them.

Each kind of event either moves a book or does not. The first half hour after its past occurrences
gives the odds, by Bayes' rule, and its effect is scaled by that chance. So an event that does not
matter soon costs nothing, and one that has hardly been seen starts from a typical effect.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rvcast.pipeline.common.arrays import Floats, Ints
from rvcast.pipeline.market.grid import Dates
from rvcast.pipeline.market.hours.events import Event
from rvcast.pipeline.models.inputs.group_history import GroupHistory
from rvcast.pipeline.models.inputs.history import LONG_MEMORY, mean_of_given, ratio


class EventEffect(NamedTuple):
    """What is known of one kind of event before some date."""

    occurrences: int
    weight: float  # The chance that it matters.
    factors: Floats  # (stages, n) on the size of returns, already scaled by that chance


class _Occurrence(NamedTuple):
    row: int
    surprises: Floats  # (stages, n) the mean of |return| over its expected size
    log_odds: float  # Its evidence that this kind of event matters.


class EventEffects:
    """The effects of a history's events.

    `surprise` gives |return| over its expected size, of shape (rows, K, n), for rows of it.
    """

    def __init__(self, history: GroupHistory, surprise: Callable[[Ints], Floats]) -> None:
        self._history, self._bar = history, history.spec.bar_minutes
        dates, (_, self._steps, self._series) = history.grid.dates, history.grid.returns.shape
        self._constants = c = history.spec.constants.adaptive.events
        self._priors = {True: c.during_hours, False: c.outside_hours}
        self._profiles = {key: self._on_steps(prior.profile) for key, prior in self._priors.items()}
        self._on: dict[np.datetime64, list[Event]] = defaultdict(list)
        for event in history.events:
            self._on[np.datetime64(event.date, "D")].append(event)
        self._past: dict[tuple[str, bool], list[_Occurrence]] = defaultdict(list)
        rows = np.array([row for row, day in enumerate(dates) if row and day in self._on], int)
        for row, sizes in zip(rows.tolist(), surprise(rows) if len(rows) else [], strict=True):
            sizes = np.minimum(sizes, c.surprises[1])
            for event in self._on[dates[row]]:
                occurrence = self._observe(event, row, sizes)
                self._past[event.name, event.during_hours].append(occurrence)

    def multiplier(self, dates: Dates) -> Floats:
        """Give the factor (S, K, n) on the size of returns, as learned before each date."""
        factor = np.ones((len(dates), self._steps, self._series))
        for number, known in enumerate(self._history.known_before(dates).tolist()):
            if events := self._on.get(dates[number]):
                each = [self.factors_by_step(event, known) for event in events]
                # Not the product: events that come together have each learned the whole effect.
                factor[number] = np.maximum(np.max(each, 0), 1) * np.minimum(np.min(each, 0), 1)
        return factor

    def effect(self, event: Event, known: int) -> EventEffect:
        """Weigh this kind of event by its occurrences among the first `known` sessions."""
        c = self._constants
        past = self._past.get((event.name, event.during_hours), [])
        past = [it for it in past if known - LONG_MEMORY <= it.row < known]
        prior_odds = logit(event.prior * self._priors[event.during_hours].chance)
        weight = float(expit(prior_odds + sum(it.log_odds for it in past)))

        surprises = np.reshape([it.surprises for it in past], (-1, len(c.stages) + 1, self._series))
        total, count = np.nansum(surprises, axis=0), np.isfinite(surprises).sum(0)
        of_book = total.mean(1) + c.prior_occurrences * self._profiles[event.during_hours]
        of_book /= count.mean(1) + c.prior_occurrences
        own = (total + c.book_occurrences * of_book[:, None]) / (count + c.book_occurrences)
        return EventEffect(len(past), weight, 1 + weight * (own - 1))

    def factors_by_step(self, event: Event, known: int) -> Floats:
        """Give the factors (K, n) on the size of returns in this event's session."""
        return np.asarray(self.effect(event, known).factors[self._stages(event.slot)])

    def variance_multiple(self, effect: EventEffect) -> float:
        """Give the book's mean factor on the variance of the half hour after the event."""
        c = self._constants
        stages = np.searchsorted(c.stages, np.arange(0, c.evidence_minutes, self._bar), "right")
        return float(np.mean(effect.factors[stages] ** 2))

    def _observe(self, event: Event, row: int, sizes: Floats) -> _Occurrence:
        c = self._constants
        member = self._stages(event.slot) == np.arange(len(c.stages) + 1)[:, None]
        surprises = ratio(member @ np.nan_to_num(sizes), member @ (np.isfinite(sizes) * 1.0))
        steps = max(c.evidence_minutes // self._bar, 1)
        after = mean_of_given(sizes[event.slot : event.slot + steps].ravel(), 0)
        if np.isnan(after):
            return _Occurrence(row, surprises, 0.0)
        prior, noise = self._priors[event.during_hours], c.step_noise / steps + c.day_noise
        # The logarithm of a noisy mean falls short by half its variance.
        seen, wider = (
            np.log(np.maximum(after, c.surprises[0])) + noise / 2,
            noise + prior.deviation**2,
        )
        log_odds = seen**2 / noise - (seen - prior.mean) ** 2 / wider - np.log(wider / noise)
        return _Occurrence(row, surprises, float(log_odds) / 2)

    def _stages(self, slot: int) -> Ints:
        c = self._constants
        return np.searchsorted(c.stages, (np.arange(self._steps) - slot) * self._bar, "right")

    def _on_steps(self, profile: tuple[float, ...]) -> Floats:
        """Dilute a prior profile for bars that outlast a stage, by its root mean square."""
        c = self._constants
        starts = -(-np.append(-self._bar, c.stages) // self._bar) * self._bar
        stages = np.searchsorted(c.stages, starts[:, None] + np.arange(self._bar), "right")
        return np.asarray(np.sqrt((np.array(profile)[stages] ** 2).mean(1)))
