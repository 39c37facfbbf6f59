import numpy as np
import pytest
from arch.univariate import HARX
from scipy.linalg import toeplitz
from scipy.special import gammaln
from statsmodels.regression.linear_model import OLS

from rvcast.pipeline.models.constants.paper import PAPER
from rvcast.pipeline.models.liouville.daily import (
    bound_warning,
    fit_arfima,
    fit_daily,
    fit_har,
    rebuild,
    relative_noise,
    whittle,
)
from rvcast.pipeline.models.liouville.daily_inference import infer, newey_west_lags

KINDS = ["har", "harq", "arfima"]
LONG_HISTORY = PAPER.long_history


def inference(kind, y, noise=None):
    return infer(kind, np.busday_offset("2020-01-06", np.arange(len(y))), y, noise)


def fractional_noise(rng, d, length, count):
    """Exact ARFIMA(0, d, 0) series with unit innovations, from their autocovariances."""
    k = np.arange(1, length)
    variance = np.exp(gammaln(1 - 2 * d) - 2 * gammaln(1 - d))
    covariances = variance * np.append(1, np.cumprod((k - 1 + d) / (k - d)))
    return rng.normal(size=(count, length)) @ np.linalg.cholesky(toeplitz(covariances)).T


def test_har_agrees_with_arch():
    y = -9 + 0.5 * fractional_noise(np.random.default_rng(0), 0.4, 600, 1)[0]
    ours, theirs = fit_har(y), HARX(y, lags=[1, 5, 22], rescale=False).fit(disp="off")
    np.testing.assert_allclose(ours.coefficients, theirs.params[:4], rtol=1e-8)
    assert ours.forecast(y, np.array([600]))[0] == pytest.approx(theirs.forecast().mean.iloc[-1, 0])
    assert ours.sigma**2 * (578 - 4) / 578 == pytest.approx(theirs.params["sigma2"])
    errors = [error for _, _, error in inference("har", y).coefficients]
    np.testing.assert_allclose(errors, theirs.std_err[:4], rtol=0.25)


@pytest.mark.parametrize("d", [0.0, 0.2, 0.35])
def test_whittle_recovers_d_with_the_stated_error(d):
    series = fractional_noise(np.random.default_rng(1), d, 750, 100)
    estimates = np.array([whittle(y) for y in series])
    name, _, error = inference("arfima", series[0]).coefficients[0]
    assert abs(estimates.mean() - d) < 0.02
    assert name == "d" and estimates.std() == pytest.approx(error, rel=0.3)


def test_arfima_forecasts_as_well_as_the_truth_allows():
    y = -9 + 0.5 * fractional_noise(np.random.default_rng(2), 0.35, 2000, 1)[0]
    model = fit_arfima(y[:750])
    errors = y[750:] - model.forecast(y, np.arange(750, 2000))
    assert errors.std() == pytest.approx(0.5, rel=0.05)
    assert np.mean(np.abs(errors) < 1.645 * model.sigma) == pytest.approx(0.9, abs=0.03)


def noisy_series(seed, length):
    """Log RVs whose error of measurement differs from day to day, and the size of that error."""
    rng = np.random.default_rng(seed)
    noise = 1 + rng.exponential(0.5, length)
    truth = -9 + 0.4 * fractional_noise(rng, 0.45, length, 1)[0]
    return truth + 0.25 * noise * rng.normal(size=length), noise


@pytest.mark.parametrize("length", [LONG_HISTORY, 750])
@pytest.mark.parametrize("kind", ["har", "harq"])
def test_a_long_history_gives_least_squares_and_newey_west_errors(kind, length):
    y, noise = noisy_series(3, length)
    rows = []
    for t in range(22, length + 1):
        day, week, month = y[t - 1], y[t - 5 : t].mean(), y[t - 22 : t].mean()
        rows.append([1, day, week, month, (noise[t - 1] - 1) * (day - month)])
    x = np.array(rows)[:, : 5 if kind == "harq" else 4]
    lags = {"maxlags": newey_west_lags(length - 22)}
    direct = OLS(y[22:], x[:-1]).fit(cov_type="HAC", cov_kwds=lags)

    model = fit_daily(kind, y, noise)
    _, estimates, errors = zip(*inference(kind, y, noise).coefficients, strict=True)
    np.testing.assert_allclose(estimates, direct.params, rtol=1e-7)
    np.testing.assert_allclose(errors, direct.bse, rtol=1e-7)
    assert model.sigma**2 == pytest.approx(direct.scale)
    forecasts = model.forecast(y, np.arange(22, length + 1), noise)
    np.testing.assert_allclose(forecasts, x @ direct.params)


def test_harq_trusts_a_noisy_session_less_whatever_the_unit():
    y, noise = noisy_series(4, 1500)
    model, in_other_units = fit_daily("harq", y, noise), fit_daily("harq", y + 9, noise)
    assert model.noise_slope < 0
    known = np.arange(1501)
    np.testing.assert_allclose(
        in_other_units.forecast(y + 9, known, noise) - 9, model.forecast(y, known, noise)
    )
    with pytest.raises(ValueError, match="noise"):
        model.forecast(y, known)


def test_noise_is_one_at_constant_volatility_and_leaves_out_unknown_instruments():
    returns = np.random.default_rng(5).normal(size=(2, 20_000, 2)) * [1, 3]
    quarticity, rv = 20_000 / 3 * (returns**4).sum(1), (returns**2).sum(1)
    rv[1, 1] = np.nan
    np.testing.assert_allclose(relative_noise(quarticity, rv), 1, rtol=0.02)
    assert np.isnan(relative_noise(quarticity, rv * np.nan)).all()


@pytest.mark.parametrize("length", [1, 2, 5, 20, 60])
@pytest.mark.parametrize("kind", KINDS)
def test_the_band_from_a_short_history_holds_what_it_says(kind, length):
    series = -9 + 0.55 * fractional_noise(np.random.default_rng(6), 0.4, length + 1, 300)
    noise, known = np.full(length, 1.2), np.array([length])
    models = [fit_daily(kind, y[:-1], noise) for y in series]
    held = [
        abs(y[-1] - model.forecast(y, known, noise)[0]) < 1.645 * model.sigma
        for y, model in zip(series, models, strict=True)
    ]
    assert 0.86 < np.mean(held) < 0.96


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [1, 2, 3, 22, 23, 27, 40, LONG_HISTORY, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_any_history_gives_finite_estimates_quietly(kind, length):
    for y in (np.full(length, -9.0), -9.0 + np.arange(length) % 2, -9 + 0.01 * np.arange(length)):
        noise = np.where(np.arange(length) % 3, 1, np.nan)
        with np.errstate(all="raise"):
            model = fit_daily(kind, y, noise)
            errors = [error for _, _, error in inference(kind, y, noise).coefficients]
        assert np.isfinite(errors).all() and model.sigma >= 0.02
        assert y.min() - 1 < model.forecast(y, np.array([length]), noise)[0] < y.max() + 1


@pytest.mark.parametrize("length", [10, 400])
@pytest.mark.parametrize("kind", KINDS)
def test_stored_coefficients_give_the_model_again(kind, length):
    y, noise = noisy_series(7, length)
    model, known = fit_daily(kind, y, noise), np.arange(length + 1)
    stored = [estimate for _, estimate, _ in inference(kind, y, noise).coefficients]
    again = rebuild(kind, stored, model.sigma, y)
    np.testing.assert_allclose(again.forecast(y, known, noise), model.forecast(y, known, noise))


def test_a_d_at_its_bound_is_flagged():
    steps = np.random.default_rng(8).normal(size=500)
    assert "bound of 0.49" in bound_warning("arfima", fit_arfima(steps.cumsum()).coefficients)
    assert "bound of -0.49" in bound_warning("arfima", fit_arfima(np.diff(steps)).coefficients)
    assert bound_warning("arfima", fit_arfima(steps).coefficients) is None
    assert bound_warning("har", [0.49, 0.4, 0.3, 0.2]) is None


@pytest.mark.parametrize("length", [5, 25, 60, 119, 400])
@pytest.mark.parametrize("kind", KINDS)
def test_the_closed_form_has_statsmodels_estimates_at_any_length(kind, length):
    y, noise = noisy_series(9, length)
    found = inference(kind, y, noise)
    names, estimates, errors = zip(*found.coefficients, strict=True)
    np.testing.assert_allclose(fit_daily(kind, y, noise).coefficients, estimates, rtol=1e-7)
    if kind == "arfima" and length < PAPER.sessions_per_ar_lag:
        assert found.results is None
    else:
        assert found.results.bse[names[-1]] == pytest.approx(errors[-1])


def test_errors_on_a_short_history_are_no_smaller_than_the_spread_of_estimates():
    series = -9 + 0.5 * fractional_noise(np.random.default_rng(10), 0.4, 40, 60)
    found = np.array([[row[1:] for row in inference("har", y).coefficients] for y in series])
    assert (found[..., 1].mean(0) > 0.8 * found[..., 0].std(0)).all()


def test_each_diagnostic_finds_its_own_fault():
    normal = np.random.default_rng(11).normal(size=600)
    series = {
        None: normal,
        "Ljung-Box": normal + 0.8 * np.roll(normal, 7),
        "ARCH LM": normal * np.where(np.arange(600) // 50 % 2, 2, 0.5),
        "Jarque-Bera": np.exp(normal),
    }
    for fault, y in series.items():
        failed = {name for name, _, p in inference("har", y - 9).diagnostics if p < 0.001}
        assert fault in failed if fault else not failed
