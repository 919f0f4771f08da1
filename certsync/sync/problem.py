"""Problem (P): minimise |Cx|^2 over vectors x of unit phasors."""

from dataclasses import KW_ONLY, dataclass, fields
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync._frozen import Frozen, once_per_record, read_only
from certsync.errors import InputError
from certsync.linalg.dense import DenseForm, Form
from certsync.linalg.dense_terms import DenseRows, DenseTerms, Edges, edge_rows, negated_links
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rows import Rows, lay_out

# A matrix is held dense from so many phasors, if this share of its entries is not 0.
_DENSE_FROM = 64
_DENSE_SHARE = 1 / 8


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

    `matrix` is always a CSR array. A dense problem keeps H or C in its place, and forms it only
    when it is asked for.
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
        held, given = vars(self), vars(self).pop("matrix")
        if isinstance(given, DenseTerms):
            held["_terms"] = given
        else:
            c = _checked(given, "C")
            dense = self.hubs is None and _is_filled(c)
            held["_terms"] = DenseRows(read_only(_as_array(c))) if dense else None
            if not dense or sp.issparse(c):  # a proof names the zeros that it stores, too
                held["matrix"] = sp.csr_array(c)
        if self.hubs is not None:
            object.__setattr__(self, "hubs", np.asarray(self.hubs))
        for name in "exact_fit", "offset", "constant":  # they set the tolerance
            if (value := getattr(self, name)) is not None and not np.isfinite(value):
                raise InputError(f"`{name}` must be finite, not {value}")
        super().__post_init__()

    if not TYPE_CHECKING:  # which would then pass any misspelt name

        def __getattr__(self, name: str) -> Any:
            if name != "matrix" or "_terms" not in vars(self):
                raise AttributeError(f"'PhaseProblem' object has no attribute {name!r}")
            return vars(self).setdefault(name, read_only(self._dense.to_sparse()))

    def __getstate__(self) -> dict[str, Any]:
        # A copy stays dense. A C that was given as sparse may store zeros, which only it knows.
        dense = self._dense
        by_terms = isinstance(dense, Edges) or "matrix" not in vars(self)
        others = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        return {"matrix": dense if by_terms else self.matrix, **others}

    @classmethod
    def from_hermitian(cls, matrix: Any) -> "PhaseProblem":
        """The problem of maximising x*Hx, with one row of C per edge, so as sparse as H.

        Uses 2 Re(conj(x_i) h x_j) = 2|h| - |h| |x_i - x_j h / |h||^2 on unit phasors.
        H need be Hermitian only to the precision of its own number type.
        """
        h = _checked(matrix, "H")
        c, degrees, hermitian = _split_hermitian(h, _precision(matrix))
        if not hermitian:
            raise InputError("H must be square and Hermitian")
        diagonal = h.diagonal().real
        return cls(c, offset=float(diagonal.sum() + degrees.sum()), diagonal=diagonal + degrees)

    def __repr__(self) -> str:
        return f"PhaseProblem({self.n} phasors, {self._held.shape[0]} rows)"

    @property
    def n(self) -> int:
        return int(self._held.shape[1])

    def objective(self, x: ComplexArray) -> float:
        """|Cx|^2."""
        check_arguments(PhaseProblem.objective, locals())
        if self._dense is not None:
            return self._dense.objective(np.asarray(x, dtype=np.complex128))
        residual = self.matrix @ x
        return float(np.vdot(residual, residual).real)

    def multipliers(self, x: ComplexArray) -> RealArray:
        """y = Re(conj(x) * C*Cx), the multipliers of the constraints |x_i| = 1."""
        return (np.conj(x) * gram_form(self).apply(x)).real

    @property
    def _dense(self) -> DenseTerms | None:
        return vars(self)["_terms"]

    @property
    def _held(self) -> Any:
        """C, in whichever way it is held."""
        return self._dense or self.matrix


@once_per_record
def gram_form(problem: PhaseProblem) -> Form:
    """C*C, as the linear algebra wants it."""
    dense = problem._dense
    return row_form(problem) if dense is None else DenseForm(dense, np.zeros(problem.n))


@once_per_record
def row_form(problem: PhaseProblem) -> HermitianForm:
    """C*C by the sparse rows of C, even if the problem is dense: for proofs and the chordal SDP."""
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
        angles = "" if x.imag.any() else ", or exp(1j * x) if x holds angles"
        raise InputError(f"every entry of x must have modulus 1; pass x / abs(x){angles}")
    return x / modulus


def is_hermitian(matrix: Any) -> bool:
    """Whether a matrix equals its adjoint in three quarters of the digits that its type holds."""
    return _split_hermitian(_checked(matrix, "the matrix"), _precision(matrix))[2]


def project(vector: ComplexArray) -> ComplexArray:
    """The nearest unit phasors; 1 where an entry is 0."""
    modulus = np.abs(vector)
    return np.divide(vector, modulus, out=np.ones(modulus.shape, complex), where=modulus > 0)


def _checked(matrix: Any, name: str) -> Any:
    """A caller's matrix as a complex array, which may be the caller's own, or as a CSR copy."""
    result: Any
    try:
        result = sp.csr_array(matrix) if sp.issparse(matrix) else np.asarray(matrix, complex, "C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a numeric matrix: {error}") from None
    if result.ndim != 2 or result.shape[1] == 0:
        raise InputError(f"{name} must be a matrix with at least one column")
    if sp.issparse(result):
        result = result.astype(np.complex128, copy=True)
        result.sum_duplicates()
    parts = (result.data if sp.issparse(result) else result).view(np.float64)
    largest = np.maximum(parts.max(initial=0.0), -parts.min(initial=0.0))
    if not (largest == 0 or 1e-60 < largest < 1e60):
        raise InputError(f"{name} must be finite, with its largest entry between 1e-60 and 1e60")
    return result


def _is_filled(matrix: Any) -> bool:
    rows, columns = matrix.shape
    entries = matrix.data if sp.issparse(matrix) else matrix
    return columns >= _DENSE_FROM and np.count_nonzero(entries != 0) > _DENSE_SHARE * rows * columns


def _as_array(matrix: Any) -> ComplexArray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _precision(matrix: Any) -> float:
    """Three quarters of the digits that a matrix's type holds."""
    kind = (matrix if sp.issparse(matrix) else np.asarray(matrix)).dtype
    return max(float(np.finfo(kind).eps) if kind.kind in "fc" else 0.0, EPS) ** 0.75


def _split_hermitian(h: Any, precision: float) -> tuple[Any, Array, bool]:
    """The C of the Hermitian part of H, its squared column norms, and whether that part is H."""
    if h.shape[0] != (n := h.shape[1]):
        return None, np.zeros(n), False
    if _is_filled(h):
        links, asymmetry, largest = negated_links(_as_array(h))
        c = Edges(links)
        return c, c.degrees, asymmetry <= precision * largest
    h = sp.csr_array(h)
    edges = sp.triu(h + h.conj().T, 1, format="coo") / 2
    edges.eliminate_zeros()
    degrees = np.bincount(np.concatenate(edges.coords), np.tile(np.abs(edges.data), 2), n)
    hermitian = abs(h - h.conj().T).max() <= precision * abs(h).max()
    return edge_rows(edges.row, edges.col, edges.data, n), degrees, bool(hermitian)


@lru_cache(maxsize=4)
def _rows(n: int, *arrays: bytes) -> Rows:
    """The analysis of a pattern, kept for the next problem of a sweep."""
    start, columns, hubs = (np.frombuffer(array, dtype=np.int64) for array in arrays)
    pattern = sp.csr_array((np.ones(len(columns)), columns, start), shape=(len(hubs), n))
    return lay_out(pattern, hubs)
