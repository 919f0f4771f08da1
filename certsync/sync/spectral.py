"""Spectral initialization."""

import warnings

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.errors import CertsyncWarning, InputError
from certsync.linalg.dense import Form
from certsync.linalg.eigen import lowest_modes, lowest_vectors
from certsync.sync.problem import PhaseProblem, gram_form, project

METHODS = ("spectral", "leading", "normalized")
_ACCURACY = 1e-10


def spectral_init(
    problem: PhaseProblem, method: str = "spectral", *, tolerance: float = _ACCURACY
) -> ComplexArray:
    """The phases of an eigenvector, taken block by block if C decouples.

    - "spectral": the lowest of C*C.
    - "leading": the highest of H as it was given to `from_hermitian`, and otherwise of -C*C.
    - "normalized": the lowest of C*C scaled to a unit diagonal.

    `tolerance` is the accuracy asked of the unit eigenvector. A `CertsyncWarning` says if it is not
    unique, as the phases are then one arbitrary choice among many.
    """
    check_arguments(spectral_init, locals())
    form = _form(problem, method)
    vector, repeated = lowest_modes(form, tolerance)
    blocks = form.analysis.n_components
    if repeated or blocks > problem.free_phases:
        cause = "its eigenvalue is repeated" if repeated else f"C falls into {blocks} blocks"
        warnings.warn(
            f"the eigenvector of the {method} start is not unique, as {cause}, so some of its "
            "phases are arbitrary. The data may not determine them",
            CertsyncWarning,
            stacklevel=2,
        )
    return project(vector)


def lowest_phases(problem: PhaseProblem) -> ComplexArray:
    """The default start, for a caller to whom any one of the lowest eigenvectors will do."""
    return project(lowest_vectors(gram_form(problem), _ACCURACY))


def _form(problem: PhaseProblem, method: str) -> Form:
    """A semidefinite matrix whose lowest eigenvector has the phases of this start."""
    if method not in METHODS:
        raise InputError(f"unknown start {method!r}; choose from {', '.join(METHODS)}")
    form = gram_form(problem)
    if method == "leading" and problem.diagonal is not None:
        return form.with_diagonal(problem.diagonal.max() - problem.diagonal)
    if method == "normalized":
        degrees = form.main_diagonal()
        return form.scaled(1 / np.sqrt(np.where(degrees > 0, degrees, 1)))
    return form
