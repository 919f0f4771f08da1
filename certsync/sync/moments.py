"""The second moment relaxation of (P), and the bound that any of its dual points gives.

Let m(x) list some products x_i x_j, each of modulus 1. On the torus, conj(m_p) m_q is a monomial in
x and its conjugate, in which a phasor on both sides cancels. If a Hermitian M gives every monomial
but the constant the coefficient that it has in |Cx|^2, then for any real y

    |Cx|^2 = tr(C*C) + sum(y) + m* (M - ddiag(M) - Diag(y)) m.

That is a slack on unit phasors, like the one of (P) itself. The SDP seeks the semidefinite M of
least trace, as a sum of one block for the products within each clique.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.certificate import Bound, Certificate, Slack, decide, lower_bound
from certsync.errors import InputError
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rows import lay_out_terms
from certsync.sync.chordal import Blocks, Clique, hermitian_blocks
from certsync.sync.duality import has_zero_gap
from certsync.sync.problem import PhaseProblem, checked_point
from certsync.sync.tolerance import objective_error, tolerance_at


@dataclass(frozen=True, eq=False)
class MomentProgram:
    """Minimise cost . w such that constraints @ w = target and each block of w is semidefinite.

    w holds the blocks of M / `unit`, stored as in `Blocks`. A constraint matches one monomial's
    coefficient, and its multiplier is minus the moment of that monomial.
    """

    first_order: Blocks  # of X, on the cliques
    sizes: IntArray  # of the blocks of M
    products: IntArray  # i and j, for each entry of m
    places: IntArray  # the row and the column of M, for each entry of w
    cost: RealArray
    constraints: sp.csr_array
    target: RealArray
    unit: float
    trace: float  # of C*C

    def gram(self, w: RealArray) -> sp.csr_array:
        """M."""
        entries = np.concatenate([block.ravel() for block in hermitian_blocks(w, self.sizes)])
        return sp.csr_array((self.unit * entries, tuple(self.places)), (len(self.products),) * 2)

    def moments(self, multipliers: RealArray) -> tuple[ComplexArray, float]:
        """A factor of X, and the objective, at feasible moments near those of the multipliers."""
        stored = self.cost - self.constraints.T @ multipliers
        blocks = hermitian_blocks(stored, self.sizes)
        # Mixing in the uniform distribution, whose moments are the identity, mends any deficit.
        deficit = max(0.0, *(-np.linalg.eigvalsh(block)[0] for block in blocks))
        value = self.trace - self.unit * float(self.target @ multipliers) / (1 + deficit)
        # A block begins with its first phasor times each member, so its corner is X on the clique.
        cliques = self.first_order.cliques
        corners = (b[: c.size, : c.size] for b, c in zip(blocks, cliques, strict=True))
        w = np.concatenate([(corner.real + corner.imag).ravel() for corner in corners])
        return self.first_order.complete(w), value


def block_size(members: int) -> int:
    """How many products a clique has."""
    return members * (members + 1) // 2


def moment_program(problem: PhaseProblem, cliques: list[Clique], order: IntArray) -> MomentProgram:
    """The relaxation on these cliques of C*C, whose members are places in the elimination order."""
    pairs = [np.sort(order[c.members][np.transpose(np.triu_indices(c.size))]) for c in cliques]
    products, number = np.unique(np.concatenate(pairs), axis=0, return_inverse=True)
    sizes = np.array([len(part) for part in pairs])
    places = np.hstack(
        [
            np.reshape(np.meshgrid(block, block, indexing="ij"), (2, -1))
            for block in np.split(number.ravel(), np.cumsum(sizes)[:-1])
        ]
    )
    terms, trace = _terms(problem)
    varying = np.flatnonzero(places[0] != places[1])
    monomial, coefficients = _collect(products[places[:, varying]], terms)
    shape = len(coefficients), places.shape[1]
    unit = float(np.abs(coefficients).max(initial=0.0)) or 1.0
    return MomentProgram(
        Blocks.unscaled(cliques, order),
        sizes,
        products,
        places,
        np.where(places[0] == places[1], 1.0, 0.0),
        sp.csr_array((np.ones(len(varying)), (monomial, varying)), shape),
        (coefficients.real + coefficients.imag) / unit,
        unit,
        trace,
    )


def certify_by_products(
    problem: PhaseProblem,
    x: ComplexArray,
    products: IntArray,
    gram: sp.csr_array,
    tolerance: float | None = None,
) -> Certificate:
    """Judge the unit phasors `x` by a matrix M on these `products`. Any M is safe."""
    x = checked_point(problem, x)
    _check_evidence(problem, products, gram)
    objective, error = problem.objective(x), objective_error(problem, x)
    tolerance = tolerance_at(problem, objective, error, tolerance)
    form, trace, charge = _matched(problem, products, gram)
    lifted, ones = x[products].prod(axis=1), np.ones(len(products))
    best = Bound(0.0)
    # The point's own multipliers are exact at an optimum; the solver's serve any point.
    for y in (lifted.conj() * form.apply(lifted)).real, -gram.diagonal().real:
        slack = Slack(form.with_diagonal(-y), math.fsum([trace, -charge, *y]), ones, ones)
        bound = lower_bound(slack, lifted, objective, tolerance)
        if bound is not None and bound.value > best.value:
            best = Bound(bound.value, bound.rounding + charge)
    verdict = decide(best, objective, tolerance, error)
    return replace(verdict, zero_gap=has_zero_gap(problem, verdict, error))


def _check_evidence(problem: PhaseProblem, products: IntArray, gram: sp.csr_array) -> None:
    named = products.shape == (gram.shape[0], 2) and products.dtype.kind in "iu"
    if not (named and products.min() >= 0 and products.max() < problem.n):
        raise InputError(f"each row of M needs a product of two of the {problem.n} phasors")
    if gram.shape[0] != gram.shape[1] or not (np.abs(gram.data) < 1e150).all():
        raise InputError("M must be square and finite")


def _matched(
    problem: PhaseProblem, products: IntArray, gram: sp.csr_array
) -> tuple[HermitianForm, float, float]:
    """M off its diagonal, corrected to match |Cx|^2; tr(C*C); and the most that they may miss by.

    Each monomial's mismatch is spread evenly over its entries. What is left, by rounding or for
    want of an entry, is charged in full, as a monomial has modulus 1.
    """
    upper, size = sp.triu(gram, 1, format="coo"), len(products)
    terms, trace = _terms(problem)
    places = np.hstack([upper.coords, upper.coords[::-1]])
    monomial, coefficients = _collect(products[places], terms)
    count = np.bincount(monomial, minlength=len(coefficients))

    def mismatch(entries: ComplexArray) -> ComplexArray:
        return coefficients - _sums(monomial, np.append(entries, entries.conj()), len(count))

    own = monomial[: upper.nnz]
    entries = upper.data + mismatch(upper.data)[own] / count[own]
    # A sum of k terms errs by less than k EPS times the sum of their moduli.
    c = abs(problem.matrix)
    longest = np.bincount(c.indices, minlength=1).max()
    rounding = (longest + 4) * (c.sum(axis=1) ** 2).sum() + 2 * (count[own] + 2) @ np.abs(entries)
    charge = float(1.01 * np.abs(mismatch(entries)).sum() + EPS * rounding)

    # A row for each entry, which couples its two products, and no squared term.
    row = np.tile(np.arange(upper.nnz), 2)
    rows, place = lay_out_terms(row, np.concatenate(upper.coords), upper.row, size)
    nothing, coupling = np.zeros((2, len(row)), complex)
    coupling[place[upper.nnz :]] = entries
    form = HermitianForm(rows, nothing, np.zeros(upper.nnz), np.zeros(size), coupling)
    return form, trace, charge


def _terms(problem: PhaseProblem) -> tuple[sp.coo_array, float]:
    """C*C off its diagonal, and its trace."""
    gram = sp.csr_array(problem.matrix.conj().T @ problem.matrix)
    half = sp.triu(gram, 1)
    return sp.coo_array(half + half.conj().T), math.fsum(gram.diagonal().real)


def _collect(factors: IntArray, terms: sp.coo_array) -> tuple[IntArray, ComplexArray]:
    """Number the monomials conj(x_i x_j) x_k x_l, and give each its coefficient in the `terms`.

    `factors[0]` lists the i and j, and `factors[1]` the k and l. A term's own monomial is numbered
    even if it is not among them.
    """
    none = terms.shape[0]  # stands for a factor that has cancelled
    single = np.stack([terms.coords, np.full((2, terms.nnz), none)], axis=-1)
    left, right = np.concatenate([factors, single], axis=1).astype(np.int64)
    for a, b in np.ndindex(2, 2):
        common = left[:, a] == right[:, b]
        left[common, a] = right[common, b] = none
    names, sides = np.unique(np.sort(np.vstack([left, right])) @ [none + 1, 1], return_inverse=True)
    keys, number = np.unique([len(names), 1] @ sides.reshape(2, -1), return_inverse=True)
    listed, of_terms = np.split(number, [factors.shape[1]])
    return listed, _sums(of_terms, terms.data, len(keys))


def _sums(group: IntArray, values: ComplexArray, count: int) -> ComplexArray:
    return np.bincount(group, values.real, count) + 1j * np.bincount(group, values.imag, count)
