"""Log-scale fits of an estimator's error to the noise and the margin."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from certsync._arguments import check_arguments
from certsync._arrays import RealArray
from certsync.errors import InputError, SolverError


@dataclass(frozen=True)
class ErrorModel:
    """error = K_s power_error / margin^beta + K_u magnitude_error / margin^xi."""

    power_constant: float
    magnitude_constant: float
    power_exponent: float = 1.0
    magnitude_exponent: float = 1.0
    r_squared: float = np.nan  # of the logarithms

    def predict(
        self, power_error: ArrayLike, magnitude_error: ArrayLike, margin: ArrayLike
    ) -> RealArray:
        s, u, rho = (np.asarray(a, dtype=float) for a in (power_error, magnitude_error, margin))
        return (
            self.power_constant * s / rho**self.power_exponent
            + self.magnitude_constant * u / rho**self.magnitude_exponent
        )


def fit_error_model(
    power_error: ArrayLike,
    magnitude_error: ArrayLike,
    margin: ArrayLike,
    error: ArrayLike,
    *,
    free_exponents: bool = False,
) -> ErrorModel:
    """Minimise the sum of (log error - log model)^2, with beta = xi = 1 unless they are free."""
    check_arguments(fit_error_model, locals())

    from scipy.optimize import least_squares

    columns = [np.asarray(a, dtype=float) for a in (power_error, magnitude_error, margin, error)]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        raise InputError("the samples must be four vectors of one length")
    s, u, rho, y = columns
    usable = (s >= 0) & (u >= 0) & (s + u > 0) & (rho > 0) & (y > 0)
    if not (usable.all() and np.isfinite(columns).all()):
        raise InputError("every sample needs finite values: noise, a margin and an error above 0")
    if len(y) <= (4 if free_exponents else 2) or np.ptp(s / (s + u)) < 1e-9:
        raise InputError("the fit needs more samples than constants, with several mixes of noise")
    if free_exponents and np.ptp(rho) == 0:
        raise InputError("free exponents need samples with different margins")

    def model(p: RealArray) -> ErrorModel:
        return ErrorModel(*np.exp(p[:2]).tolist(), *p[2:].tolist())

    # Each term alone would overshoot somewhere, so its least ratio starts the search near it.
    start = [np.log((y * rho)[noise > 0] / noise[noise > 0]).min() for noise in (s, u)]
    fit = least_squares(
        lambda p: np.log(model(p).predict(s, u, rho) / y), start + [1.0, 1.0] * free_exponents
    )
    if not fit.success:
        raise SolverError(f"the fit did not converge: {fit.message}")
    return replace(model(fit.x), r_squared=float(1 - 2 * fit.cost / (len(y) * np.log(y).var())))
