"""One step of dual ascent on the multipliers of the magnitudes, where the bound just misses.

The multipliers of a stationary point leave no gap or no bound. On a very large grid a smooth mode r
of the slack M, written in ratios to the estimate, often dips just below 0. Let z minimise
z*Mz + sum W (Re z - |r|^2)^2 at the value q, where W weighs the voltage meters. Then Mz is real,
and adding t Mz to the diagonal lifts the mode by t q, while it opens a gap of only t^2 q.
"""

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.linalg.cholesky import Factor, cholesky
from certsync.linalg.eigen import definite_factor, generic_vector, lowest_eigenpair
from certsync.linalg.form import EPS, HermitianForm

_OVERSHOOT = 1.4  # the mode must end clear of 0, and the gap grows with the square of this


def dual_step(
    form: HermitianForm, v: ComplexArray, weight: RealArray, affordable: float
) -> RealArray | None:
    """A diagonal that lifts the lowest mode of the slack at `v`; None if its gap is too large.

    `weight` is that of each voltage meter, and infinite where the magnitude is held.
    """
    if form.analysis.n > len(v):  # the xi of a hub is 0 at v, so it has no ratio to it
        return None
    try:
        factor = definite_factor(form, affordable / len(v) * 1e3)[1]
    except FloatingPointError:
        return None
    null = (v / np.linalg.norm(v))[None]
    value, mode = lowest_eigenpair(
        form.apply,
        factor.solve,
        generic_vector(len(v)),
        tolerance=1e-5,
        max_iterations=20,
        orthogonal_to=null,
    )
    analysis, u = form.analysis, np.abs(v)
    weight = np.minimum(weight * u * u, form.rounding / EPS)  # any more is as good as infinite
    if not value < 0 or (hessian := _factor_in_parts(form, v, weight)) is None:
        return None
    target, z, image = np.abs(mode / v) ** 2, np.zeros_like(v), np.zeros_like(v)
    for _ in range(3):  # the later solves mend the rounding of the first
        slope = image + weight * (z.real - target)
        z -= hessian.solve(slope.view(np.float64).reshape(analysis.n, 2)).view(np.complex128)[:, 0]
        image = v.conj() * form.apply(v * z)
    direction = image.real
    stiffness = direction @ target
    step = -_OVERSHOOT * value / stiffness
    gap = step * step * stiffness
    if not 0 < gap < affordable:
        return None
    # What Mz costs is moved into the offset, where the size of the region does not magnify it.
    return (step * direction + step * step * (direction @ z.real) / len(v)) / (u * u)


def _factor_in_parts(form: HermitianForm, v: ComplexArray, weight: RealArray) -> Factor | None:
    """M in the real and imaginary parts of the ratios, with `weight` added on the real ones."""
    analysis, diagonal = form.analysis, form.diagonal * np.abs(v) ** 2
    ordered = v[analysis.order]
    m = ordered[analysis.row].conj() * form.values * ordered[analysis.column]
    shift = np.column_stack([diagonal + weight, diagonal])
    shift[analysis.largest_per_component(form.rounding), 1] = np.inf
    return cholesky(analysis, np.column_stack([m.real, -m.imag, m.imag, m.real]), shift)
