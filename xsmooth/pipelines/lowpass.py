"""The options of the low-pass filter, and its estimator along one axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import checks, results
from xsmooth.cf.aliases import Lengths
from xsmooth.core.distribution import Noise
from xsmooth.core.lowpass.series import Lowpass
from xsmooth.parallel.maps import SAMPLE
from xsmooth.pipelines.noise import NoiseOption, read_gaussian, sources
from xsmooth.pipelines.options import Draws
from xsmooth.pipelines.series import Estimator, SeriesInput

_MAX_ORDER = 5


@dataclass(frozen=True)
class LowpassOptions:
    """Those of `xsmooth.lowpass`."""

    cutoff: Lengths
    order: int = 2
    noise: NoiseOption = None
    robust: bool = False
    draws: Draws | None = None

    def companions(self) -> list[Any]:
        return sources(self.noise)

    def estimator(self, data: SeriesInput) -> Estimator:
        sigma, columns = read_gaussian(data, self.noise)
        length, order = data.cutoff(self.cutoff), checks.integer("order", self.order, 1, _MAX_ORDER)
        parameters = {"cutoff": length} if isinstance(length, xr.Variable) else {}
        method = Lowpass(None if parameters else float(length), order, Noise(sigma), self.robust)
        reports = results.report(n_eff="1", noise=data.units)
        reports["cutoff"] = results.describe("cutoff", data.axis.units, order=order)
        remedies = ("a lower order=",) * (order > 1)
        mean = Estimator(method, reports, columns, parameters, order, remedies=remedies)
        if self.draws is None:
            return mean
        numbers = xr.Variable(SAMPLE, np.arange(self.draws.count), {"seed": self.draws.seed})
        seeded = replace(method, seed=self.draws.seed)
        return replace(mean, draws=Estimator(seeded, {}, columns, parameters | {"draw": numbers}))
