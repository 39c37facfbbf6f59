"""One checkpoint's risk for people: what was understood, what it can lose, and how much to hold."""

import math

import polars as pl

from rvcast.pipeline.common.listing import first_few
from rvcast.pipeline.models.risk.checkpoint import SCALES, CheckpointRisk
from rvcast.pipeline.models.risk.holdings import Holdings
from rvcast.pipeline.models.risk.sizing import whole_lots
from rvcast.pipeline.reporting.fit_tables import Part, TextTable
from rvcast.pipeline.workspace.settings.horizons import PAST_CLOSE, REST, Horizon

_MOST_CONTRIBUTIONS, _MOST_POSITIONS = 12, 60
_MOST_PORTFOLIOS_IN_FULL = 6
_UNDERSTOOD = (
    *("portfolio", "contract", "side"),
    *("lots", "price", "point value", "currency", "notional"),
)
_FIGURES = {
    **{"shortfall": "shortfall", "q01": "1%", "q05": "5%", "q95": "95%", "q99": "99%"},
    **{"worst_q01": "worst 1%", "worst_q05": "worst 5%"},
}
_LIMITED = {
    "q01": "a 1% chance of losing it by the close",
    "shortfall": "a shortfall of that much",
    "worst_q01": "a 1% chance of touching it on the way",
    "worst_q05": "a 5% chance of touching it on the way",
}


def describe_risk(law: CheckpointRisk, holdings: Holdings, limit: float | None) -> list[Part]:
    """Describe some portfolios. With many, the horizons that end before the close are left out."""
    rows, held = law.risk(holdings, limit), holdings.held
    to_close, in_full = rows.filter(horizon=REST), len(held) <= _MOST_PORTFOLIOS_IN_FULL
    from_close = rows.filter(pl.col("horizon").is_in([REST, *PAST_CLOSE]))
    currencies = set(held.currencies)
    money = "each portfolio's own currency" if len(currencies) > 1 else currencies.pop()
    parts: list[Part] = [
        f"Profits if the positions are held, in {money or 'their own currency'}.",
        _understood(holdings),
        _profits(rows if in_full else from_close),
    ]
    if in_full and any(len(own) > 1 for own in to_close["contributions"]):
        parts.append(_contributions(to_close))
    if limit is not None:
        parts += _scales(law, holdings, from_close, limit)
    return [
        *parts,
        "The shortfall is the mean of the worst 2.5%. The worst 1% and 5% are those of the lowest "
        f"point on the way. {_nights(law)}",
    ]


def _nights(law: CheckpointRisk) -> str:
    if not (later := [horizon for horizon in law.labels.horizons if horizon.crosses_close]):
        return "Nights and gaps are left out: for those, add --horizon open."
    return f"Nights, weekends and breaks count only in {', '.join(later)}, and a roll never does."


def money(value: float, largest: float) -> str:
    """Write an amount with enough decimals for three digits of the largest beside it."""
    decimals = max(0, 2 - math.floor(math.log10(largest))) if largest else 0
    return f"{value:z,.{decimals}f}"


def _understood(holdings: Holdings) -> TextTable:
    """List each position as it is valued. The notional is in its portfolio's currency."""
    held, lines = holdings.held, list[tuple[str, ...]]()
    for position, price in zip(held.positions, holdings.prices[0, held.columns], strict=True):
        worth = position.notional + (position.units * price if position.lots else 0)
        size = position.lots or worth
        lines.append(
            (
                *(position.portfolio, position.name),
                "long" if size > 0 else "short" if size else "flat",
                f"{abs(position.lots):,.10g}" if position.lots else "",
                f"{price:,.7g}" if math.isfinite(price) else "",
                f"{position.point_value:,.10g}" if position.point_value else "",
                position.currency or "",
                money(worth, abs(worth)),
            )
        )
    if len(lines) > _MOST_POSITIONS:
        lines[_MOST_POSITIONS:] = [("", f"{len(lines) - _MOST_POSITIONS} others")]
    return TextTable(_UNDERSTOOD, lines, 3)


def _profits(rows: pl.DataFrame) -> TextTable:
    lines = [
        (row["portfolio"], row["horizon"], *(money(row[c], abs(row["q01"])) for c in _FIGURES))
        for row in rows.iter_rows(named=True)
    ]
    return TextTable(("portfolio", "horizon", *_FIGURES.values()), lines, 2)


def _contributions(rows: pl.DataFrame) -> TextTable:
    lines: list[tuple[str, ...]] = []
    for name, total, held in rows["portfolio", "shortfall", "contributions"].rows():
        parts = [(position["instrument"], position["contribution"]) for position in held]
        if len(parts) > _MOST_CONTRIBUTIONS:
            parts.sort(key=lambda part: -abs(part[1]))
            rest = parts[_MOST_CONTRIBUTIONS - 1 :]
            parts[-len(rest) :] = [(f"{len(rest)} others", sum(part for _, part in rest))]
        lines += [
            (name, leg, money(part, abs(total)), f"{part / total:z.0%}" if total else "")
            for leg, part in parts
        ]
    return TextTable(("portfolio", "position", "shortfall to close", "share"), lines, 2)


def _scales(law: CheckpointRisk, holdings: Holdings, rows: pl.DataFrame, limit: float) -> list[str]:
    lines = []
    for row in rows.iter_rows(named=True):
        name, horizon = row["portfolio"], Horizon(row["horizon"])
        if row["scale"] is None and horizon.crosses_close:
            continue
        if row["scale"] is None:
            lines.append(f"{name} has no risk, so no scale reaches the limit.")
            continue
        if horizon.crosses_close:
            aims = {"scale": f"a 1% chance of losing it {horizon.span.replace('to', 'by', 1)}"}
        else:
            aims = {column: _LIMITED[figure] for column, figure in SCALES.items()}
            lines.append(f"For a limit of {money(limit, limit)}:")
        for column, aim in aims.items():
            place = law.labels.horizons.index(horizon)
            lots = whole_lots(law.law, holdings, name, SCALES[column], row[column], limit, place)
            listed = first_few(
                [f"{leg} {count:+,}" for leg, count in lots or ()], _MOST_CONTRIBUTIONS
            )
            in_lots = (
                f" In whole lots: {listed}."
                if any(n for _, n in lots or ())
                else " No whole lot fits."
            )
            scale = money(row[column], row[column])
            lines.append(f"  Scale {name} by {scale} for {aim}.{in_lots * bool(lots)}")
    return [*lines, ""]
