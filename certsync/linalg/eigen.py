"""The lowest eigenpair of a Hermitian matrix, by shift-and-invert or, if dense, by products.

SciPy's lobpcg would take the same two operators, but it stops on the size of the residual, which
rounding in a stiff matrix keeps large however good the vector is. We stop on the correction to the
vector. Given the same factor and damped start, on C*C with every bus metered and magnitudes read
to 0.004, SciPy 1.17's lobpcg at its default tolerance ran out of its 200 iterations on case16am,
where we need 8 solves and under a hundredth of the time. On four cases of 118 to 1,354 buses it
took 2.5 to 6 times our CPU time, and at 9,241 buses about the same.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import overload

import numpy as np

from certsync._arrays import Array, ComplexArray, largest
from certsync.linalg.cholesky import Factor
from certsync.linalg.dense import AnyFactor, Form
from certsync.linalg.form import HermitianForm

_BASIS_SIZE = 16
_FEWEST_PRODUCTS = 60  # a factor that costs fewer than these is always worth having
# After so many iterations, a second eigenvalue must be within this ratio of the first to be a tie.
_TIE_STAGES = ((1, 100.0), (10, 1.01), (200, 1 + 1e-10))


def lowest_eigenpair(
    apply: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
    orthogonal_to: Array | None = None,
) -> tuple[float, Array]:
    """The lowest eigenvalue and a unit eigenvector, by Davidson's method.

    `apply` multiplies by the matrix; `solve` inverts it shifted to be positive definite. Only
    `apply` defines the answer, so rounding in the factor slows the iteration without biasing it.
    That is why ARPACK's shift-invert mode does not serve. `tolerance` bounds the last correction
    to the vector, and `orthogonal_to` holds orthonormal rows to deflate.

    The value is a Rayleigh quotient. It lies *above* the true minimum and proves nothing.
    """

    def orthogonalize(vector: Array, *bases: Array | None) -> Array:
        for basis in bases * 2:
            if basis is not None:
                vector = vector - basis.dot(vector.conj()).conj().dot(basis)
        return vector

    x = start
    for _ in range(2):  # damp the stiff modes, whose Rayleigh quotients would swamp the rest
        x = orthogonalize(solve(orthogonalize(x, orthogonal_to)), orthogonal_to)
        x = x / largest(np.abs(x))
    x /= _norm(x)
    image = apply(x)
    value, basis, images = np.vdot(x, image).real, x[None], image[None]
    for _ in range(max_iterations - 1):
        residual = orthogonalize(image - value * x, orthogonal_to)
        correction = orthogonalize(solve(residual), orthogonal_to, basis)
        if not (size := _norm(correction)) > tolerance:
            break
        basis = np.vstack([basis, correction / size])
        images = np.vstack([images, apply(basis[-1])])
        values, vectors = np.linalg.eigh(basis.conj() @ images.T)
        value, x, image = values[0], vectors[:, 0] @ basis, vectors[:, 0] @ images
        if len(basis) == _BASIS_SIZE:
            kept = vectors[:, : _BASIS_SIZE // 4].T
            basis, images = kept @ basis, kept @ images
    return float(value), x


def _norm(x: Array) -> float:
    return math.sqrt(np.vdot(x, x).real)


@overload
def definite_factor(form: HermitianForm, shift: float = 0.0) -> tuple[float, Factor]: ...
@overload
def definite_factor(form: Form, shift: float = 0.0) -> tuple[float, AnyFactor]: ...
def definite_factor(form: Form, shift: float = 0.0) -> tuple[float, AnyFactor]:
    """The first of `shift` and ever larger ones at which M + shift I, past rounding, factors."""
    while math.isfinite(shift):
        if (factor := form.factor(shift + form.rounding)) is not None:
            return shift, factor
        shift = max(16 * shift, float(form.rounding.mean()))
    raise FloatingPointError("the matrix is not finite")


def lowest_vectors(form: Form, tolerance: float = 1e-9) -> ComplexArray:
    """The lowest eigenvector of each connected block of a semidefinite form, at mean square 1."""
    return lowest_modes(form, tolerance, look_for_ties=False)[0]


def lowest_modes(
    form: Form, tolerance: float, *, look_for_ties: bool = True
) -> tuple[ComplexArray, bool]:
    """The `lowest_vectors`, and whether the lowest eigenvalue of some block is repeated."""
    components, start = form.analysis.components, generic_vector(form.analysis.n)
    connected = form.analysis.n_components == 1 < len(start)
    if connected and (vector := _lowest_by_products(form, tolerance)) is not None:
        return vector * math.sqrt(len(start)), False
    _, factor = definite_factor(form)
    if connected:
        value, vector = lowest_eigenpair(form.apply, factor.solve, start, tolerance=tolerance)
        tied = look_for_ties and _is_repeated(form, factor.solve, start, value, vector)
        return vector * complex(math.sqrt(len(start))), tied
    sizes, tied = np.bincount(components), False
    x = (sizes == 1)[components].astype(np.complex128)
    for component in np.flatnonzero(sizes > 1):
        masked = np.where(components == component, start, 0)
        value, vector = lowest_eigenpair(form.apply, factor.solve, masked, tolerance=tolerance)
        tied = tied or (look_for_ties and _is_repeated(form, factor.solve, masked, value, vector))
        x += np.sqrt(sizes[component]) * vector
    return x, tied


def _lowest_by_products(form: Form, tolerance: float) -> ComplexArray | None:
    """The lowest unit eigenvector, if Lanczos finds it for less than the cost of a factor.

    That is Davidson's method without a preconditioner. Its error is the residual over the gap to
    the next eigenvalue, so the answer is kept only if that one is large, and clearly another.
    """
    if (budget := form.products_per_factor) < _FEWEST_PRODUCTS:
        return None
    size, start, used = form.main_diagonal().mean(), generic_vector(form.analysis.n), 0

    def multiply(vector: Array) -> Array:
        nonlocal used
        used += 1
        return form.apply_many(vector[:, None])[:, 0] / size

    accuracy = min(tolerance, 1e-8) / 64
    value, vector = lowest_eigenpair(
        multiply, np.asarray, start, tolerance=accuracy, max_iterations=budget
    )
    if used >= budget:
        return None
    # A twin would emerge as quickly as the first did, and its value twice as quickly.
    second, _ = lowest_eigenpair(
        multiply, np.asarray, _another(start), max_iterations=used // 2, orthogonal_to=vector[None]
    )
    return vector if second > max(1 / 32, value + 1e-5) else None


def _another(start: Array) -> Array:
    """All that `start` has of an eigenspace is the vector that it led to; this has more."""
    return start * generic_vector(len(start))[::-1] ** 3


def _is_repeated(
    form: Form, solve: Callable[[Array], Array], start: Array, value: float, vector: Array
) -> bool:
    """Whether a vector orthogonal to this lowest eigenvector has its value too.

    A twin would emerge as quickly as the first did, so a value that stays well above ends the
    search early.
    """
    other = _another(start)
    for iterations, ratio in _TIE_STAGES:
        second, other = lowest_eigenpair(
            form.apply, solve, other, max_iterations=iterations, orthogonal_to=vector[None]
        )
        # In a stiff matrix, rounding may exceed eigenvalues that its products still tell apart.
        rounding = min(form.rounding @ np.abs(other) ** 2, 1e6 * form.rounding.min())
        if second > ratio * value + rounding:
            return False
    return True


@lru_cache(maxsize=2)
def generic_vector(n: int) -> ComplexArray:
    """A fixed start, near the constant vector, that no symmetry makes orthogonal to the answer."""
    steps = np.arange(1, n + 1) ** 2 * 0.6180339887498949
    saw = steps - np.floor(steps)
    vector = (0.5 + saw) + 1j * (saw * saw - 0.3)
    vector.flags.writeable = False
    return vector
