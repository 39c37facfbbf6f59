"""A row of `fits` as tables and sentences for people."""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import exp
from typing import Any, NamedTuple

from rvcast.pipeline.models.liouville.daily import bound_warning
from rvcast.pipeline.models.outputs.summary import activities
from rvcast.pipeline.reporting.annualise import session_vol
from rvcast.pipeline.reporting.first_steps import unseen, unseen_remark
from rvcast.pipeline.reporting.remarks import DRIVER_NAMES, narrow_bands
from rvcast.pipeline.workspace.settings import Book

_NULL_HYPOTHESES = {
    "Ljung-Box": "uncorrelated",
    "ARCH LM": "of one variance",
    "Jarque-Bera": "normal",
}


class TextTable(NamedTuple):
    """A table of text whose first `text_columns` columns name its rows."""

    columns: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    text_columns: int = 1


Part = TextTable | str


def describe_adaptive(fit: Mapping[str, Any], book: Book) -> list[Part]:
    """Describe what the adaptive model has learned. `book` has the hours of the fit's session."""
    series = [
        (
            item["instrument"],
            str(item["sessions"]),
            *(f"{session_vol(sum(item[key]), book):.1%}" for key in ("usual", "expected")),
            *(f"×{item[key]:.2f}" for key in ("band_open", "band_midday")),
        )
        for item in fit["adaptive_series"]
    ]
    sizes = {(item["driver"], item["moment"]): item["size"] for item in fit["driver_sizes"]}
    drivers = [
        (name, *(f"±{exp(sizes[driver, moment]) - 1:.0%}" for moment in ("open", "midday")))
        for driver, name in DRIVER_NAMES.items()
    ]
    parts: list[Part] = [
        TextTable(
            ("instrument", "sessions", "year's vol", "week's vol", "band: open", "midday"), series
        ),
        "The volatilities are a typical day's without jumps, and the week's has today's events.",
        "A band is the top of the 90% band of volatility to the close, over its bottom.",
        TextTable(("moves the variance by", "at the open", "at midday"), drivers),
    ]
    if events := [
        (
            item["name"] + ("" if item["during_hours"] else ", out of hours"),
            str(item["occurrences"]),
            f"{item['weight']:.0%}",
            f"×{item['multiplier']:.1f}",
        )
        for item in fit["events"] or ()
    ]:
        parts.append(TextTable(("event", "seen", "chance it matters", "next half hour"), events))
    return parts + [
        f"In the working day of {item['zone']}, {item['share']:.0%} of the shape follows its clock."
        for item in fit["foreign_clocks"] or ()
    ]


def describe_paper(fit: Mapping[str, Any], book: Book) -> list[Part]:
    """Describe the parameters of the paper's model. `book` has the hours of the fit's session."""
    typical = session_vol(exp(fit["mu"]) / len(book.instruments), book)
    coefficients = [
        (item["name"], f"{item['estimate']:.3f}", f"{item['std_error']:.3f}")
        for item in fit["coefficients"]
    ]
    bound = bound_warning(fit["daily_model"], [item["estimate"] for item in fit["coefficients"]])
    minutes, clocks = book.bars_per_session * book.bar_minutes, []
    left_out = []
    for item in fit["series"]:
        flags = unseen(item["rho"], fit["step_times"], book.bar_minutes)
        left_out += list(compress(fit["step_times"], flags))
        steps = list(compress(zip(item["rho"], fit["step_times"], strict=True), ~flags))
        ends = (f"{time}, {rho * minutes:.1f} min" for rho, time in (max(steps), min(steps)))
        clocks.append((item["instrument"], *ends))
    parts: list[Part | None] = [
        f"Generating law: log(sum of RVs) ~ N(mu = {fit['mu']:.3f}, sigma = {fit['sigma']:.3f}), "
        f"about {typical:.1%} annualised per instrument.",
        TextTable((fit["daily_model"].upper(), "estimate", "std error"), coefficients),
        bound,
        residual_tests(fit["diagnostics"]),
        *_activity(fit, book),
        TextTable(("instrument", "rho: busiest bar", "quietest bar"), clocks),
        unseen_remark(left_out),
        "All of rho is in the view seasonality.",
        narrow_bands(fit["activity_method"]),
    ]
    return [part for part in parts if part]


def fitted_sessions(fit: Mapping[str, Any]) -> str:
    """Say which sessions a fit has learned from. Those need not be usable."""
    return (
        f"Fitted on the observed steps of {fit['sessions']} sessions, {fit['first_session']} to "
        f"{fit['last_session']}."
    )


def residual_tests(diagnostics: Sequence[Mapping[str, Any]] | None) -> str | None:
    """Give the p-values of a fit's `diagnostics` in a sentence. A short history has none."""
    listed = [
        f"{_NULL_HYPOTHESES[test['name']]} ({test['name']}) {p_value(test['p_value'])}"
        for test in diagnostics or ()
    ]
    return f"Tests that the residuals are: {'; '.join(listed)}." if listed else None


def p_value(p: float) -> str:
    """Write a p-value to three places."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _activity(fit: Mapping[str, Any], book: Book) -> list[Part]:
    """Tabulate the m in use, with the paper's beside it if that is another."""
    columns = {"m": "m", "std error": "std_error"}
    note = f"Gaussian returns would give m near {book.bars_per_session / 2:g}."
    if fit["predictive_series"]:
        columns = {"m in use": "m", "std error": "std_error", "open": "m_open"}
        columns |= {"midday": "m_midday", "close": "m_close", "the paper's m": "paper_m"}
        note = (
            "The m in use has forecast best to the close, and varies with the time of day. The "
            "paper's is from single steps, and is higher where volatility comes in spells. " + note
        )
    rows = [
        (item["instrument"], *(f"{item[key]:.2f}" for key in columns.values()))
        for item in activities(fit)
    ]
    return [TextTable(("instrument", *columns), rows), note]
