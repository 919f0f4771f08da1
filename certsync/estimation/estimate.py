"""State estimation, end to end."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.errors import CertsyncWarning, InputError, Notice
from certsync.estimation.bounds.request import TESTS, Request
from certsync.estimation.fitting import Fit, Fitter
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.wls import Magnitudes
from certsync.estimation.removal import estimate_from_dirty_data, estimate_without_bad_data
from certsync.estimation.results import Estimate
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `estimate`, checked."""

    request: Request
    magnitudes: Magnitudes
    remove_bad_data: bool
    bad_data_threshold: float | None
    zero_injections: bool
    partial: bool = False

    def __post_init__(self) -> None:
        threshold = self.bad_data_threshold
        if threshold is not None and not threshold > 0:
            raise InputError(f"the bad-data threshold must be positive, got {threshold}")


def estimate(
    network: Network,
    measurements: Measurements,
    *,
    magnitudes: Magnitudes = "auto",
    prove: bool = False,
    remove_bad_data: bool = False,
    bad_data_threshold: float | None = None,
    start: ComplexArray | None = None,
    tolerance: float | None = None,
    zero_injections: bool = False,
    vm_range: tuple[float, float] | None = None,
    angle_range_degree: float | None = None,
    tests: Sequence[str] = TESTS,
    extra_starts: int = 0,
    partial: bool = False,
    exhaustive: bool = False,
    time_limit: float | None = None,
) -> Estimate:
    """Minimise the sum of (residual / sigma)^2 over bus voltages, and certify the minimum.

    A meter of sigma 0 is a constraint. With `magnitudes="fixed"` every magnitude is held at its
    reading whatever its sigma. `prove` makes the lower bound rigorous against rounding.
    `remove_bad_data` drops the meters whose normalized residuals exceed the threshold.
    It stops if the result's `likely_cause`, such as a wrong sign or tap, explains the misfit.
    `start` gives bus voltages to try before our own starts, such as the last snapshot's.
    `tolerance` replaces the default largest gap that counts as certified. `zero_injections`
    adds exact zero P and Q at each unmetered bus that has no load and no source.
    `vm_range` keeps the estimate, and the states that it is compared with, within (low, high).
    `angle_range_degree` allows a certificate that covers only the states whose branch angles are
    this near the estimate's; meters that are not in pairs may need one.
    `tests` limits the certificate to some of "local", "floor", "sector" and "boxes".
    `extra_starts` adds that many seeded random starts, whatever the verdict, to fill `minima`.
    `partial` estimates the buses that the meters determine, and gives NaN for the others.
    `exhaustive` branches and prunes for up to `time_limit` seconds, 60 by default, to reach a
    verdict and then to put every optimum in `minima`. Unasked, that is done briefly on small grids.

    Raises UnobservableError if the meters do not determine the state, or with `partial` any bus.
    """
    check_arguments(estimate, locals())
    request = Request(
        prove,
        tolerance,
        vm_range,
        angle_range_degree,
        tuple(tests),
        extra_starts=extra_starts,
        exhaustive=exhaustive,
        time_limit=time_limit,
    )
    settings = Settings(
        request, magnitudes, remove_bad_data, bad_data_threshold, zero_injections, partial
    )
    result = estimate_with(network, measurements, settings, start)
    for notice in result.warnings:
        if notice.code == "bad data remains":
            warnings.warn(CertsyncWarning(notice), stacklevel=2)
    return result


def estimate_with(
    network: Network,
    measurements: Measurements,
    settings: Settings,
    start: ComplexArray | None,
    last: ComplexArray | None = None,
    layout: Layout | None = None,
) -> Estimate:
    """`last`, the previous snapshot's state, replaces the search if it leads to a sure result."""
    fitter = fitter_for(network, measurements, settings, layout)
    start, last = fitter.starting_at(start), fitter.starting_at(last)
    if settings.remove_bad_data:
        known = [state for state in (start, last) if state is not None]
        if result := estimate_from_dirty_data(fitter, known, settings.bad_data_threshold):
            return result
    fit = fitter.fit(start=start, last=last, provisional=settings.remove_bad_data)
    return concluded(fitter, fit, settings)


def fitter_for(
    network: Network, measurements: Measurements, settings: Settings, layout: Layout | None
) -> Fitter:
    options = settings.request, settings.magnitudes, settings.zero_injections, settings.partial
    return Fitter(network, meters_on(network, measurements), *options, layout)


def concluded(fitter: Fitter, fit: Fit, settings: Settings) -> Estimate:
    """The result that this fit of all the meters leads to."""
    if settings.remove_bad_data:
        return estimate_without_bad_data(fitter, fit, settings.bad_data_threshold)
    cause = fitter.diagnose(fit)
    return fitter.result(fit, cause, [Notice("likely cause", cause.text)] if cause else [])
