"""Value at risk over one to ten days, from a copula that was fitted for ten days alone.

Each asset's cumulative log return has a known law on every day, but their dependence is known only
on the last. The uniform process of the ASP with that terminal copula supplies the days between
(section 3.6 of the paper). The parameters are made up, and the returns simulated.

    python examples/value_at_risk.py
"""

import numpy as np
from scipy import stats

import rvcast

DAYS = np.arange(1, 11)
WEIGHTS = np.array([0.5, 0.3, 0.2])
DAILY_VOLATILITY = np.array([0.010, 0.013, 0.018])
TAILS = 5  # Student's degrees of freedom.
CLAYTON_THETA = 2.0  # Losses come together; Kendall's tau is 0.5.


def portfolio_losses(uniforms: np.ndarray) -> np.ndarray:
    """Losses as a part of the starting value, (paths, days), from (paths, days, assets)."""
    scale = np.outer(np.sqrt(DAYS), DAILY_VOLATILITY) * np.sqrt((TAILS - 2) / TAILS)
    return -np.expm1(stats.t.ppf(uniforms, TAILS) * scale) @ WEIGHTS


def main(paths: int = 50_000, level: float = 0.99) -> None:
    rng = np.random.default_rng(1)
    law = rvcast.generating_law("clayton", theta=CLAYTON_THETA, dim=len(WEIGHTS))
    process = rvcast.ArchimedeanSurvivalProcess(law, dim=len(WEIGHTS))
    times = DAYS / DAYS[-1]
    uniforms = process.uniform_paths(times, paths, rng)

    interpolated = np.quantile(portfolio_losses(uniforms), level, axis=0)
    independent = np.quantile(portfolio_losses(rng.random(uniforms.shape)), level, axis=0)

    print(f"{level:.0%} value at risk, from {paths:,} simulated paths")
    print("day  Kendall's tau  interpolated  if independent")
    for day, time, ours, naive in zip(DAYS, times, interpolated, independent, strict=True):
        print(f"{day:3}  {process.copula(time).kendall_tau():13.3f}  {ours:12.2%}  {naive:14.2%}")


if __name__ == "__main__":
    main()
