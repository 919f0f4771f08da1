"""Problem (P): minimise |Cx|^2 over vectors x of unit phasors."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync._frozen import Frozen, once_per_record
from certsync.errors import InputError
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rows import Rows, lay_out


@dataclass(frozen=True, eq=False, repr=False)
class PhaseProblem(Frozen):
    """Phase synchronization for a dense or sparse complex `matrix` C.

    `hubs` names, for each row, the variable against whose phase Gauss-Newton measures that
    residual; by default the row's largest entry. `free_phases` is the number of phases that are
    arbitrary by nature, one per island of a grid. `exact_fit` is the objective below which a fit
    counts as exact; by default that of every residual at 1e-8 of the weakest row or column of C.
    For a problem made by `from_hermitian`, x*Hx = `offset` - |Cx|^2, and the default tolerance is
    at most 1e-4 of |x*Hx|; H itself is Diag(`diagonal`) - C*C. `constant` is given if the objective
    is in squared standard errors: it is the part that no x changes. The default tolerance then
    leaves it out, and is at most 1.
    """

    matrix: Any
    _: KW_ONLY
    hubs: IntArray | None = None
    free_phases: int = 1
    exact_fit: float | None = None
    offset: float = 0.0
    constant: float | None = None
    diagonal: RealArray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", _as_sparse(self.matrix, "C"))
        if self.hubs is not None:
            object.__setattr__(self, "hubs", np.asarray(self.hubs))
        for name in "exact_fit", "offset", "constant":  # they set the tolerance
            if (value := getattr(self, name)) is not None and not np.isfinite(value):
                raise InputError(f"`{name}` must be finite, not {value}")
        super().__post_init__()

    @classmethod
    def from_hermitian(cls, matrix: Any) -> "PhaseProblem":
        """The problem of maximising x*Hx, with one row of C per edge, so as sparse as H.

        Uses 2 Re(conj(x_i) h x_j) = 2|h| - |h| |x_i - x_j h / |h||^2 on unit phasors.
        H need be Hermitian only to the precision of its own number type.
        """
        h = _as_sparse(matrix, "H")
        if not is_hermitian(matrix):
            raise InputError("H must be square and Hermitian")
        edges = sp.triu(h + h.conj().T, 1, format="coo") / 2
        edges.eliminate_zeros()
        root, rows = np.sqrt(np.abs(edges.data)), np.tile(np.arange(edges.nnz), 2)
        c = sp.csr_array(
            (np.concatenate([root, -edges.data / root]), (rows, np.concatenate(edges.coords))),
            shape=(edges.nnz, h.shape[0]),
        )
        degrees = np.bincount(np.concatenate(edges.coords), np.tile(root**2, 2), h.shape[0])
        offset = float(h.trace().real + 2 * np.abs(edges.data).sum())
        return cls(c, offset=offset, diagonal=h.diagonal().real + degrees)

    def __repr__(self) -> str:
        return f"PhaseProblem({self.n} phasors, {self.matrix.shape[0]} rows)"

    @property
    def n(self) -> int:
        return int(self.matrix.shape[1])

    def objective(self, x: ComplexArray) -> float:
        """|Cx|^2."""
        residual = self.matrix @ x
        return float(np.vdot(residual, residual).real)

    def multipliers(self, x: ComplexArray) -> RealArray:
        """y = Re(conj(x) * C*Cx), the multipliers of the constraints |x_i| = 1."""
        return (np.conj(x) * gram_form(self).apply(x)).real


@once_per_record
def gram_form(problem: PhaseProblem) -> HermitianForm:
    """C*C, as the linear algebra wants it."""
    c = problem.matrix
    filled = np.diff(c.indptr) > 0
    start = np.append(c.indptr[:-1][filled], c.nnz)
    if problem.hubs is None:
        row = np.repeat(np.arange(len(start) - 1), np.diff(start))
        hubs = c.indices[np.lexsort((-np.abs(c.data), row))[start[:-1]]]
    else:
        hubs = problem.hubs[filled]
    rows = _rows(problem.n, *(a.astype(np.int64).tobytes() for a in (start, c.indices, hubs)))
    return HermitianForm(rows, c.data[rows.source], np.ones(rows.count), np.zeros(problem.n))


def checked_point(problem: PhaseProblem, x: Any) -> ComplexArray:
    """A caller's x, checked, and with its moduli cleaned of rounding."""
    x = np.asarray(x, dtype=np.complex128)
    if x.shape != (problem.n,):
        raise InputError(f"x must have shape ({problem.n},), got {x.shape}")
    modulus = np.abs(x)
    if not (np.abs(modulus - 1) <= 1e-6).all():
        raise InputError("every entry of x must have modulus 1; pass x / abs(x)")
    return x / modulus


def is_hermitian(matrix: Any) -> bool:
    """Whether a matrix equals its adjoint in three quarters of the digits that its type holds."""
    h = _as_sparse(matrix, "the matrix")
    kind = (matrix if sp.issparse(matrix) else np.asarray(matrix)).dtype
    allowed = max(float(np.finfo(kind).eps) if kind.kind in "fc" else 0.0, EPS) ** 0.75
    return h.shape[0] == h.shape[1] and abs(h - h.conj().T).max() <= allowed * abs(h).max()


def project(vector: ComplexArray) -> ComplexArray:
    """The nearest unit phasors; 1 where an entry is 0."""
    modulus = np.abs(vector)
    return np.divide(vector, modulus, out=np.ones(modulus.shape, complex), where=modulus > 0)


def _as_sparse(matrix: Any, name: str) -> sp.csr_array:
    try:
        result = sp.csr_array(matrix if sp.issparse(matrix) else np.asarray(matrix, complex))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a numeric matrix: {error}") from None
    if result.ndim != 2 or result.shape[1] == 0:
        raise InputError(f"{name} must be a matrix with at least one column")
    result = result.astype(np.complex128, copy=True)
    result.sum_duplicates()
    largest = np.abs(result.data.view(np.float64)).max(initial=0.0)
    if not (largest == 0 or 1e-60 < largest < 1e60):
        raise InputError(f"{name} must be finite, with its largest entry between 1e-60 and 1e60")
    return result


@lru_cache(maxsize=4)
def _rows(n: int, *arrays: bytes) -> Rows:
    """The analysis of a pattern, kept for the next problem of a sweep."""
    start, columns, hubs = (np.frombuffer(array, dtype=np.int64) for array in arrays)
    pattern = sp.csr_array((np.ones(len(columns)), columns, start), shape=(len(hubs), n))
    return lay_out(pattern, hubs)
