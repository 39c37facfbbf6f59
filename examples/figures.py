"""Draw the six figures of Hoyle and Mengütürk's Archimedean Survival Processes. Needs matplotlib.

    python examples/figures.py OUT_DIR [--workspace DIR [--book B] [--date 2018-03-27]]

Figures 1 to 3 are simulations. Figures 4 to 6 (section 4.1) show one session of a workspace: by
default the newest complete one that has a fit. If there is no fit, `rvcast fit` makes one.
"""

import argparse
import io
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

import rvcast

SCALE = 1e4  # Variances are drawn in squared per cent.
COMPLETE_SESSIONS = """
    SELECT book, session_date, instruments, simulated, fit_id, mu, sigma
    FROM daily_rv JOIN books USING (book) LEFT JOIN fits USING (book, session_date)
    WHERE usable AND instrument IN instruments
    QUALIFY count(*) OVER (PARTITION BY book, session_date, fit_id) = len(instruments)
    ORDER BY fitted_at IS NULL, session_date DESC, fitted_at DESC, book
"""


def canvas(title: str, rows: int, columns: int, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(4.8 * columns, 8), 4.2 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def construction() -> Figure:
    figure, (whole, split) = canvas("1. One gamma random bridge, cut into an ASP (simulated)", 1, 2)
    times = np.linspace(0, 1, 401)
    bridge = rvcast.GammaRandomBridge(rvcast.LogNormal(1, 0.3), activity=3)
    master = bridge.sample_paths(np.linspace(0, 1, 1201), 1, rng=8)[0, :, 0]
    for i in range(3):
        piece = master[400 * i : 400 * i + 401]
        whole.step(i + times, piece, where="post")
        split.step(times, piece - piece[0], where="post", label=f"coordinate {i + 1}")
    whole.set(title="The master bridge", xlabel="time", xticks=range(4))
    split.set(title="Its pieces, moved to the origin", xlabel="time")
    split.legend()
    return figure


def interpolation(uniforms: np.ndarray) -> Figure:
    figure, axes = canvas("2. Interpolated copulas: inverse Gaussian (10, 0.001), simulated", 2, 2)
    for step, ax in enumerate(axes):
        scatter(ax, uniforms, (step, 0), (step, 1))
        ax.set_title(f"t = {(step + 1) / 4:g}" + (": Archimedean" if step == 3 else ""))
    return figure


def across_time(uniforms: np.ndarray) -> Figure:
    figure, axes = canvas("3. The uniform process across time (simulated)", 2, 2)
    pairs = [((0, 0), (3, 0)), ((1, 0), (2, 0)), ((0, 0), (3, 1)), ((1, 0), (2, 1))]
    for ax, pair in zip(axes, pairs, strict=True):
        scatter(ax, uniforms, *pair)
    return figure


def scatter(ax, uniforms: np.ndarray, *axes: tuple[int, int]) -> None:
    """Plot one (step, coordinate) of the paths against another."""
    ax.plot(*(uniforms[:, step, j] for step, j in axes), ".", markersize=1.5)
    x, y = (f"$U_{step + 1}^{{({j + 1})}}$" for step, j in axes)
    ax.set(xlabel=x, ylabel=y, xlim=(0, 1), ylim=(0, 1), aspect="equal")


@dataclass(frozen=True)
class Day:
    """One session of K steps and n instruments, with the fit that served it."""

    title: str
    instruments: list[str]
    step_times: list[str]
    accrued: np.ndarray  # (K + 1, n)
    minutes: np.ndarray  # (K, n): rho, in minutes
    process: rvcast.LiouvilleProcess

    def mark_times(self, ax) -> None:
        steps = np.unique(np.linspace(1, len(self.step_times), 6).round().astype(int))
        ax.set_xticks(steps, [self.step_times[step - 1] for step in steps])


def read_day(workspace: str, book: str | None, date: str | None) -> Day:
    def run(*arguments: str) -> bytes:
        command = [sys.executable, "-m", "rvcast", *arguments, "--workspace", workspace]
        done = subprocess.run(command, stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(done.returncode)
        return done.stdout

    def query(sql: str) -> pl.DataFrame:
        answer = run("sql", sql, "--format", "json")
        return pl.read_json(io.BytesIO(answer), infer_schema_length=None)

    def newest_complete_session() -> dict:
        for row in query(COMPLETE_SESSIONS).iter_rows(named=True):
            if book in (None, row["book"]) and date in (None, row["session_date"]):
                return row
        sys.exit('No such session is complete. See rvcast sql "FROM daily_rv".')

    fit = newest_complete_session()
    if fit["fit_id"] is None:
        run("fit", "--book", fit["book"], "--as-of", fit["session_date"])
        fit = newest_complete_session()
    names = fit["instruments"]
    steps = query(
        "SELECT instrument, step_time, minutes, m, accrued FROM seasonality "
        "JOIN activity USING (fit_id, book, session_date, instrument) "
        "JOIN rv_path USING (book, session_date, instrument, step) "
        f"WHERE fit_id = '{fit['fit_id']}' ORDER BY step"
    )
    parts = [steps.filter(instrument=name) for name in names]
    accrued, minutes, m = (np.transpose([p[c] for p in parts]) for c in ("accrued", "minutes", "m"))
    law = rvcast.LogNormal(fit["mu"] + np.log(SCALE), fit["sigma"])
    return Day(
        f"{fit['book']}, {fit['session_date']}" + (" (simulated)" if fit["simulated"] else ""),
        names,
        parts[0]["step_time"].to_list(),
        SCALE * np.pad(accrued, [(1, 0), (0, 0)]),
        minutes,
        rvcast.LiouvilleProcess(law, m[0], time_change=list(minutes.T)),
    )


def accumulation(day: Day) -> Figure:
    figure, (ax,) = canvas(f"4. Realized variance through the day: {day.title}", 1, 1)
    ax.legend(ax.plot(day.accrued[:, :6]), day.instruments[:6])
    ax.set_ylabel("RV so far (%²)")
    day.mark_times(ax)
    return figure


def clocks(day: Day) -> Figure:
    shown = day.instruments[:2]
    figure, axes = canvas(f"5. The intraday clocks: {day.title}", 1, len(shown), sharey=True)
    for ax, name, minutes in zip(axes, shown, day.minutes.T, strict=False):
        ax.bar(np.arange(len(minutes)) + 0.5, minutes, width=1)
        ax.axhline(minutes.mean(), color="black", linewidth=0.8)
        ax.set(title=name, ylabel="minutes of the clock in each bar")
        day.mark_times(ax)
    return figure


def densities(day: Day) -> Figure:
    """The joint density of the first two instruments' RVs; a book of one has a curve."""
    figure, axes = canvas(f"6. The density of the day's RVs, and the outcome: {day.title}", 2, 2)
    shown, count = day.instruments[:2], len(day.minutes)
    steps, actual = np.arange(4) * count // 4, day.accrued[-1, :2]
    known = day.accrued[steps, :2]
    laws = [day.process.remainder(step / count, day.accrued[step]) for step in steps]
    laws = [law.marginal(range(len(shown))) for law in laws]
    highs = [x + law.quantile(0.999) for x, law in zip(known[1:], laws[1:], strict=True)]
    highs += [actual, laws[0].quantile(0.75)]  # The open's long tail would dwarf the rest.
    grid = np.linspace(0, 1.2 * np.max(highs, axis=0), 150).T
    points = np.stack(np.meshgrid(*grid), axis=-1)
    for ax, step, x, law in zip(axes, steps, known, laws, strict=True):
        density = law.pdf(points - x)
        if len(shown) == 2:
            ax.contour(*grid, density, density.max() * np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9]))
            ax.axhline(actual[1], color="black", linewidth=0.8)
            ax.set_ylabel(f"{shown[1]} (%²)")
        else:
            ax.plot(grid[0], density)
        ax.axvline(actual[0], color="black", linewidth=0.8)
        ax.set(title=day.step_times[step - 1] if step else "The open", xlabel=f"{shown[0]} (%²)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the paper's six figures.")
    parser.add_argument("out", type=Path, help="the folder for the pictures")
    parser.add_argument("--workspace", help="the folder with rvcast.toml, for figures 4 to 6")
    parser.add_argument("--book")
    parser.add_argument("--date", help="a session, as 2018-03-27")
    args = parser.parse_args()

    process = rvcast.ArchimedeanSurvivalProcess(rvcast.InverseGaussian(mu=10, lam=0.001))
    uniforms = process.uniform_paths([0.25, 0.5, 0.75, 1], 4000, rng=0)
    figures = [construction(), interpolation(uniforms), across_time(uniforms)]
    if args.workspace:
        day = read_day(args.workspace, args.book, args.date)
        figures += [accumulation(day), clocks(day), densities(day)]
    else:
        print("Figures 4 to 6 need --workspace.", file=sys.stderr)
    args.out.mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(figures, 1):
        file = args.out / f"figure-{number}.png"
        figure.savefig(file, dpi=110)
        print(file)


if __name__ == "__main__":
    main()
