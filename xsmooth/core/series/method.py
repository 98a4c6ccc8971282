"""What a method that works along one axis must provide."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.distribution import NORMAL, Student


class Curve(Protocol):
    """A fit at some points: a row for each point and a column for each column of the data."""

    def values(self, derivative: int) -> Floats: ...

    def stderr(self, derivative: int) -> Floats:
        """The standard error. One column may stand for all."""


@dataclass(frozen=True)
class Fit:
    """A fitted batch. Beyond `at` and `status`, only a `full` fit need have anything."""

    at: Callable[[Points], Curve]
    """Evaluates the fit at points that are finite and sorted, and may lie beyond the samples."""
    status: Ints
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    """For each series; but ``"roughness"`` is for each sample."""
    weights: Floats | None = None
    """For each sample, the factor by which its weight was changed."""
    outliers: Bools | None = None
    support: Points | None = None
    """The samples that bound the fit and its gaps, if not all of them."""
    folding: Callable[[Points], Points] | None = None
    """On an axis that closes, brings points into the lap of the `support`."""


class Method(abc.ABC):
    """A way to fit series. Subclasses are frozen dataclasses, so Dask can hash and send them."""

    @abc.abstractmethod
    def fit(self, batch: Batch, *, full: bool) -> Fit: ...

    @property
    def is_linear(self) -> bool:
        """Whether nothing depends on the values, so that series can be fitted as columns of one."""
        return False

    def usable(self, y: Floats, columns: Mapping[str, Floats]) -> Bools:
        """Which samples have all that the method needs."""
        return np.logical_and.reduce([np.isfinite(column) for column in (*y.T, *columns.values())])

    @property
    def needs_screening(self) -> bool:
        """Whether the fit depends on `Batch.verdicts`."""
        return False

    def stated_noise(self, batch: Batch) -> tuple[Floats | None, Student]:
        """The scale of each sample's noise, if the user gave it, and its shape."""
        return None, NORMAL

    @property
    def pooling_passes(self) -> int:
        """How often all series must be summarised, for shared choices, before any is fitted."""
        return 0

    def summarise(self, batch: Batch) -> Floats:
        """The map step of a pooled choice: an array that can be added to other batches'."""
        raise NotImplementedError

    def pooled_from(self, total: Floats) -> "Method":
        """The reduce step: the method with a choice made from that sum, and a pass fewer."""
        raise NotImplementedError


@dataclass(frozen=True)
class Wrapping(Method):
    """A method that changes each batch before another method sees it."""

    method: Method

    @abc.abstractmethod
    def prepared(self, batch: Batch) -> Batch: ...

    def usable(self, y: Floats, columns: Mapping[str, Floats]) -> Bools:
        return self.method.usable(y, columns)

    @property
    def needs_screening(self) -> bool:
        return self.method.needs_screening

    def stated_noise(self, batch: Batch) -> tuple[Floats | None, Student]:
        return self.method.stated_noise(batch)

    @property
    def pooling_passes(self) -> int:
        return self.method.pooling_passes

    def summarise(self, batch: Batch) -> Floats:
        return self.method.summarise(self.prepared(batch))

    def pooled_from(self, total: Floats) -> Method:
        return replace(self, method=self.method.pooled_from(total))


Restore = Callable[[Curve, Points], Curve]
Transform = Callable[[Batch], tuple[Batch, Restore]]
"""Changes the coordinates of a batch, and gives the way back for a curve at some points."""


@dataclass(frozen=True)
class Transformed(Wrapping):
    """A method that works in other coordinates than those of the data."""

    transform: Transform

    def prepared(self, batch: Batch) -> Batch:
        return self.transform(batch)[0]

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        changed, restore = self.transform(batch)
        fit = self.method.fit(changed, full=full)
        return replace(fit, at=lambda points: restore(fit.at(points), points))
