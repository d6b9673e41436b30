"""The Gaussian filters for models that are polynomial in the state."""

from ..core._options import as_choice
from ..drivers._setup import Setup
from ..models._base import StateSpaceModel
from ..noise._rules import Rule
from ._gaussian import GaussianFilter

_VARIANTS = ("bilinear", "mixed", "linear")


class PolynomialFilter(GaussianFilter):
    """Takes the exact Gaussian moments of a polynomial f and h, of any degree.

    For a quadratic model it is the second-order filter. It is still an approximation, since the
    state itself is not Gaussian. The other arguments are as for `KalmanFilter`.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        form: str = "ud",
        *,
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        Setup.checked_model(model)._degrees("exact")
        super().__init__(
            Setup(model, form, gate, "polynomial", {"closure": "exact"}),
            lag,
            {},
            process_noise,
            measurement_noise,
        )


class BilinearFilter(GaussianFilter):
    """The published filters for a quadratic f and a linear h.

    For a discrete model it is Al-Mazrooei's recursion: the exact mean, and a covariance from the
    Jacobian halfway between the estimates before and after the update. For a continuous model it is
    the filter of Basin and Alcorta-García, which `PolynomialFilter` equals. The other
    arguments are as for `KalmanFilter`.

    Args:
        variant: For a continuous model, "mixed" leaves the quadratic terms out of the covariance,
            and "linear" leaves them out of the mean as well.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        form: str = "ud",
        *,
        variant: str = "bilinear",
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        as_choice("variant", variant, _VARIANTS)
        continuous = Setup.checked_model(model).is_continuous
        if variant != "bilinear" and not continuous:
            raise ValueError(f'variant is {variant!r}; expected "bilinear" for a discrete model')
        closure = variant if variant != "bilinear" else "exact" if continuous else "midpoint"
        for name, degree, most in zip("fh", model._degrees(closure), (2, 1), strict=True):
            if degree > most:
                raise ValueError(
                    f"{name} has degree {degree} in x; expected at most {most}. "
                    "PolynomialFilter takes any degree"
                )
        setup = Setup(model, form, gate, "polynomial", {"closure": closure})
        super().__init__(setup, lag, {"variant": variant}, process_noise, measurement_noise)
