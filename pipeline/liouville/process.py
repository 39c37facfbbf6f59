"""The Liouville process."""

import numpy as np
from numpy.typing import ArrayLike

from pipeline.liouville.conditional import Remainder
from pipeline.liouville.laws import SmoothLaw
from pipeline.liouville.vector import Liouville


class LiouvilleProcess:
    """An increasing process on [0, 1] whose terminal norm has the generating law `law`."""

    def __init__(self, law: SmoothLaw, activity: ArrayLike) -> None:
        self.law = law
        self.activity = np.atleast_1d(np.asarray(activity, dtype=float))

    def remainder(self, elapsed: ArrayLike, accrued: ArrayLike) -> Liouville:
        """The joint law of what is to come, once `accrued` is seen at the clock times `elapsed`."""
        a = self.activity * (1 - np.asarray(elapsed, dtype=float))
        x = np.asarray(accrued, dtype=float).sum(-1)
        return Liouville(Remainder.given(self.law, x, self.activity.sum(-1), a.sum(-1)), a)
