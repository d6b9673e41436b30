"""The result of a maximum likelihood fit."""

import math
from statistics import NormalDist

import numpy as np

from ..core._arrays import Floats, Immutable, as_probability
from ..models._base import StateSpaceModel
from ..models._parameters import Parameters
from ._unknowns import Unknowns


class Fitted(Immutable):
    """What `fit` and `fit_em` both give.

    Attributes:
        model: The fitted model.
        loglik: Its log-likelihood, summed over the recordings.
        samples: The number of rows with a measurement.
        converged, iterations: Whether the search reached a maximum, and after how many steps.
    """

    model: StateSpaceModel
    loglik: float
    samples: int
    converged: bool
    iterations: int
    _unknown_count: int

    @property
    def aic(self) -> float:
        return 2 * self._unknown_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.samples) * self._unknown_count - 2 * self.loglik

    def _summary(self, title: str) -> list[str]:
        ending = "converged" if self.converged else "not converged"
        return [
            f"{title}: {self.samples} samples, {ending} after {self.iterations} iterations",
            f"  log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]


class Fit(Fitted):
    """The `model`, `loglik`, `aic` and `bic` at the maximum of the likelihood, and:

    Attributes:
        params: The estimates, as `params.name` or `params["name"]`.
        stderr: Their standard errors, from the Hessian. One is NaN for a parameter on a bound, and
            infinite for one that the data do not determine.
        cov: The covariance of the estimates, in the order of `guess`.
        on_bound, unidentified: The names of those two kinds.
        evaluations: How many likelihoods the search took.
    """

    params: Parameters
    stderr: Parameters
    cov: Floats
    on_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    evaluations: int
    _unknowns: Unknowns
    _values: Floats
    _z: Floats
    _z_std: Floats

    def interval(self, level: float = 0.95) -> Parameters:
        """(lower, upper) for each parameter. It is symmetric in the logarithm of a parameter with
        one bound and in the logit of one with two, so it stays within them."""
        width = -NormalDist().inv_cdf((1 - as_probability("level", level)) / 2) * self._z_std
        ends = np.sort(
            self._unknowns.at_coordinates(np.array([self._z - width, self._z + width])), axis=0
        )
        lower, upper = map(
            self._unknowns.named, np.where(np.isinf(width), self._unknowns.box, ends)
        )
        return Parameters({name: (lower[name], upper[name]) for name in lower})

    def __repr__(self) -> str:
        labels = self._unknowns.labels
        lines, width = self._summary("Maximum likelihood fit"), max(map(len, labels))
        for label, value, error in zip(
            labels, self._values, np.sqrt(self.cov.diagonal()), strict=True
        ):
            doubt = (
                "on a bound"
                if np.isnan(error)
                else "not determined"
                if np.isinf(error)
                else f"± {error:.4g}"
            )
            lines.append(f"  {label:<{width}}  {value:<12.7g} {doubt}")
        return "\n".join(lines)
