"""Walk-forward HAR refits, against refitting arch's HARX."""

import numpy as np
from arch.univariate import HARX
from scipy.signal import lfilter

from benchmarks.timing import medians
from rvcast.pipeline.models.inputs.history import window
from rvcast.pipeline.models.liouville.daily import HAR_LAGS, fit_har


def run() -> None:
    y = -9 + lfilter([0.3], [1, -0.9], np.random.default_rng(0).normal(size=1250))
    days = range(250, len(y), 5)

    def ours():
        return [fit_har(y[window(day)]).forecast(y, np.array([day]))[0] for day in days]

    def theirs():
        models = (HARX(y[window(day)], lags=list(HAR_LAGS), rescale=False) for day in days)
        return [model.fit(disp="off").forecast().mean.iloc[-1, 0] for model in models]

    fast, slow = medians(ours, theirs, repeats=7)
    print(f"{len(days)} refits: {1e3 * fast:.0f} ms, and {1e3 * slow:.0f} ms by arch")
    print(f"{slow / fast:.0f} times faster (target: at least 20)")
    print(f"Largest difference in a forecast: {np.abs(np.subtract(ours(), theirs())).max():.1e}")
