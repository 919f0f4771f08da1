"""The SDP relaxation of (P) as small, well-scaled blocks, one per clique of a chordal extension.

Only the entries of X on the pattern of the Cholesky factor of M = C*C matter, and they have a
semidefinite completion if every clique's block X_k is semidefinite. The blocks are as
ill-conditioned as M, so each is written X_k = T_k W_k T_k*, where T_k T_k* is the same block of
the inverse of M. In the language of statistics, W_k is in whitened coordinates u: first the
innovations L*v of the clique's own variables, then the whitened variables shared with its parent.

- The objective tr(MX) is the sum of the traces of the innovations' blocks.
- Neighbours agree where W_k[shared] = Q W_parent Q*, and Q has orthonormal rows.
- The constraints X_ii = 1 are nearly parallel, and are orthogonalised clique by clique.

All of this comes from one factorization of M. No eigenvector or estimate of x enters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.linalg.analysis import Analysis
from certsync.linalg.cholesky import Factor
from certsync.linalg.eigen import definite_factor
from certsync.linalg.form import HermitianForm


@dataclass(frozen=True, eq=False)
class Clique:
    """`members` are sorted places in the elimination order; no ancestor has the first `own`."""

    members: IntArray
    own: int
    parent: int  # -1 at a root

    @property
    def size(self) -> int:
        return len(self.members)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A semidefinite X, known on a chordal pattern through its blocks X_k = T_k W_k T_k*.

    The vector w holds the matrices Re W_k + Im W_k, flattened by rows, one after another. That map
    from the Hermitian matrices to the real ones keeps inner products.
    """

    cliques: list[Clique]
    order: IntArray
    frames: list[ComplexArray]  # T_k
    links: list[ComplexArray]  # Q_k

    @staticmethod
    def unscaled(cliques: list[Clique], order: IntArray) -> "Blocks":
        """The blocks of X as they are."""
        frames = [np.eye(clique.size, dtype=complex) for clique in cliques]
        links = [
            frames[c.parent][np.searchsorted(cliques[c.parent].members, c.members[c.own :])]
            for c in cliques
        ]
        return Blocks(cliques, order, frames, links)

    @cached_property
    def sizes(self) -> IntArray:
        return np.array([clique.size for clique in self.cliques])

    @cached_property
    def offsets(self) -> IntArray:
        """Where each block begins in w, and at last the length of w."""
        return np.cumsum([0] + [clique.size**2 for clique in self.cliques])

    def agreements(self) -> sp.csr_array:
        """The rows that vanish on w if neighbouring blocks agree on what they share."""
        offsets, columns = self.offsets, [sp.csc_array((self.offsets[-1], 0))]
        for k, (clique, link) in enumerate(zip(self.cliques, self.links, strict=True)):
            if clique.parent >= 0:
                here = _congruence(np.eye(clique.size)[clique.own :])
                above = _placed(_congruence(link), offsets[clique.parent], offsets[-1])
                columns.append(_placed(here, offsets[k], offsets[-1]) - above)
        return _real_rows(columns)

    def holds(self, rows: IntArray, columns: IntArray) -> BoolArray:
        """Whether each of these entries of X lies on the pattern."""
        first, second = np.sort(np.argsort(self.order)[np.stack([rows, columns])], axis=0)
        blocks = (self.cliques[k] for k in self._home[first])
        return np.array([place in c.members for place, c in zip(second, blocks, strict=True)])

    @cached_property
    def _home(self) -> IntArray:
        """The clique that owns each place."""
        home = np.empty(len(self.order), np.intp)
        for k, clique in enumerate(self.cliques):
            home[clique.members[: clique.own]] = k
        return home

    def entries(self, rows: IntArray, columns: IntArray) -> sp.csr_array:
        """The complex matrix that takes w to these entries of X, which must lie on the pattern."""
        places = np.argsort(self.order)[np.stack([rows, columns])]
        owner = self._home[places.min(axis=0)]
        by_block = np.argsort(owner)
        ends = np.cumsum(np.bincount(owner, minlength=len(self.cliques)))
        parts = []
        for k, chosen in enumerate(np.split(by_block, ends[:-1])):
            clique = self.cliques[k]
            left, right = self.frames[k][np.searchsorted(clique.members, places[:, chosen])]
            outer = left[:, :, None] * right.conj()[:, None, :]
            stored = (0.5 + 0.5j) * outer + (0.5 - 0.5j) * outer.swapaxes(1, 2)
            parts.append(sp.csr_array(stored.reshape(len(chosen), clique.size**2)))
        return sp.csr_array(sp.block_diag(parts, format="csr")[np.argsort(by_block)])

    def complete(self, w: RealArray) -> ComplexArray:
        """A factor Y of a completion X = YY*: each block's factor is rotated onto its parent's."""
        width = max(clique.size for clique in self.cliques)
        factor = np.zeros((len(self.order), width), complex)
        whitened: list[ComplexArray] = []
        for clique, frame, link, block in zip(
            self.cliques, self.frames, self.links, hermitian_blocks(w, self.sizes), strict=True
        ):
            root = np.pad(square_root(block), ((0, 0), (0, width - clique.size)))
            if clique.parent >= 0:
                shared = link @ whitened[clique.parent]
                left, _, right = np.linalg.svd(root[clique.own :].conj().T @ shared)
                root = np.vstack([root[: clique.own] @ left @ right, shared])
            whitened.append(root)
            factor[self.order[clique.members[: clique.own]]] = frame[: clique.own] @ root
        return factor


@dataclass(frozen=True, eq=False)
class BlockProgram(Blocks):
    """Minimise cost . w such that constraints @ w = target and every block W_k is semidefinite."""

    cost: RealArray
    constraints: sp.csr_array
    target: RealArray
    to_multipliers: sp.csr_array
    shift: RealArray

    def multipliers(self, dual: RealArray) -> RealArray:
        """The multipliers of (P), from those of the constraints."""
        return self.to_multipliers @ dual - self.shift


def hermitian_blocks(w: RealArray, sizes: IntArray) -> list[ComplexArray]:
    """The matrices that a vector stores, in the manner of `Blocks`."""
    parts = np.split(w, np.cumsum(sizes**2)[:-1])
    stored = (part.reshape(size, size) for part, size in zip(parts, sizes, strict=True))
    return [(real + real.T) / 2 + 0.5j * (real - real.T) for real in stored]


def square_root(matrix: ComplexArray) -> ComplexArray:
    """F such that FF* is the semidefinite matrix nearest to a Hermitian one."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def block_cost(size: int) -> float:
    """The cube of a block's size, with an overhead for handling it at all."""
    return (size + 4.0) ** 3


def clique_tree(analysis: Analysis, cost: Callable[[int], float] = block_cost) -> list[Clique]:
    """The cliques, parents first. A child joins its parent where one block costs less than two."""
    start, row = analysis.start.astype(np.intp), analysis.row.astype(np.intp)
    shared = np.diff(start) - 1
    own = [[j] for j in range(analysis.n)]
    home = np.arange(analysis.n)
    for j in np.flatnonzero(shared).tolist():
        parent = row[start[j] + 1]
        child, above = len(own[j]) + shared[j], len(own[parent]) + shared[parent]
        if cost(above + len(own[j])) <= cost(child) + cost(above):
            own[parent] += own[j]
            own[j] = []
    cliques: list[Clique] = []
    for j in range(analysis.n - 1, -1, -1):
        if own[j]:
            home[own[j]] = len(cliques)
            rest = row[start[j] + 1 : start[j + 1]]
            members = np.concatenate([np.sort(own[j]), rest])
            cliques.append(Clique(members, len(own[j]), int(home[rest[0]]) if len(rest) else -1))
    return cliques


def scaled_blocks(factor: Factor, cliques: list[Clique]) -> tuple[Blocks, RealArray]:
    """Blocks in which W = I stands for X = Diag(scale) M^-1, and that scale; M has this factor.

    The scale gives X a mean diagonal of 1 in each connected component.
    """
    analysis, order = factor.analysis, factor.analysis.order.astype(np.intp)
    entries = factor.lower.copy()
    entries[analysis.diagonal] = 1 / entries[analysis.diagonal]
    lower = sp.csc_array((entries, analysis.row.astype(np.intp), analysis.start.astype(np.intp)))
    frames, links = _whiten(lower, cliques)

    variance = np.empty(analysis.n)
    for clique, frame in zip(cliques, frames, strict=True):
        variance[order[clique.members[: clique.own]]] = la.norm(frame[: clique.own], axis=1) ** 2
    components = analysis.components
    scale = (np.bincount(components) / np.bincount(components, variance))[components]
    frames = [f * np.sqrt(scale[order[c.members[0]]]) for c, f in zip(cliques, frames, strict=True)]
    return Blocks(cliques, order, frames, links), scale


def block_program(
    form: HermitianForm, cliques: list[Clique], *, in_units: bool = False
) -> BlockProgram:
    """The relaxation of minimising v*Mv over unit phasors, for a semidefinite `form` M.

    The cost has entries of 1. `in_units`, it is tr(MX) + sum(shift), less M's diagonal term.
    """
    shift, factor = definite_factor(form)
    blocks, scale = scaled_blocks(factor, cliques)
    analysis, order, offsets = form.analysis, blocks.order, blocks.offsets
    cost, weight = np.zeros(offsets[-1]), scale if in_units else np.ones(analysis.n)
    units, combinations = [], []
    for k, (clique, frame) in enumerate(zip(cliques, blocks.frames, strict=True)):
        size, own = clique.size, clique.own
        cost[offsets[k] + np.arange(own) * (size + 1)] = weight[order[clique.members[0]]]
        outer, combination = _unit_diagonal(frame, own)
        units.append(_placed(outer, offsets[k], offsets[-1]))
        combinations.append(_spread(combination, order[clique.members], analysis.n))
    constraints = sp.vstack([_real_rows(units), blocks.agreements()], format="csr")
    combination = sp.hstack(combinations, format="csr")
    combination.resize(analysis.n, constraints.shape[0])
    return BlockProgram(
        cliques,
        order,
        blocks.frames,
        blocks.links,
        cost,
        constraints,
        combination.sum(axis=0),
        sp.csr_array(sp.diags_array(scale / weight) @ combination),
        shift + form.rounding + form.diagonal,
    )


def _whiten(
    lower: sp.csc_array, cliques: list[Clique]
) -> tuple[list[ComplexArray], list[ComplexArray]]:
    """Upper triangular T_k, with v[members] = T_k u_k, and Q_k, with u_k[shared] = Q_k u_parent."""
    frames: list[ComplexArray] = []
    links = []
    for clique in cliques:
        own, members = clique.own, clique.members
        frame, link = np.eye(clique.size, dtype=complex), np.empty((0, 0), complex)
        if clique.parent >= 0:
            shared = np.searchsorted(cliques[clique.parent].members, members[own:])
            frame[own:, own:], link = la.rq(frames[clique.parent][shared], mode="economic")
            link[np.abs(link) < 1e-14] = 0
        upper = lower[:, members[:own]][members].toarray().conj().T
        frame[:own] = la.solve_triangular(
            upper[:, :own], frame[:own] - upper[:, own:] @ frame[own:]
        )
        frames.append(frame)
        links.append(link)
    return frames, links


def _unit_diagonal(frame: ComplexArray, own: int) -> tuple[ComplexArray, RealArray]:
    """Orthonormal combinations of the functionals W -> (TWT*)_ii, and their coefficients.

    There is one for each own variable, orthogonal also to those that the ancestors impose.
    """
    size = len(frame)
    outer = (frame.conj()[:, :, None] * frame[:, None, :]).reshape(size, -1)
    triangle = np.linalg.qr(outer[::-1].view(float).T, mode="r")
    combination = la.solve_triangular(triangle, np.eye(size))[::-1, size - own :]
    return outer.T @ combination, combination


def _congruence(link: Array) -> sp.csc_array:
    """Q* E Q, flattened, for each E of an orthonormal basis of the Hermitian matrices."""
    size = len(link)
    i, j = np.divmod(np.arange(size**2), size)
    weight = np.where(i == j, 0.5, np.where(i < j, 1, 1j) * np.sqrt(0.5))
    half = sp.diags_array(weight, format="csc")
    basis = half + half.conj()[j * size + i]
    sparse = sp.csc_array(link)
    return sp.csc_array(sp.kron(sparse.conj().T, sparse.T) @ basis)


def _real_rows(columns: list[sp.csc_array]) -> sp.csr_array:
    """Flattened Hermitian matrices as the functionals that they are on w."""
    hermitian = sp.hstack(columns, format="csc").T
    return sp.csr_array(hermitian.real + hermitian.imag)


def _placed(block: ComplexArray | sp.csc_array, offset: int, height: int) -> sp.csc_array:
    part = sp.csc_array(block)
    return sp.csc_array((part.data, part.indices + offset, part.indptr), (height, part.shape[1]))


def _spread(block: RealArray, rows: IntArray, height: int) -> sp.csc_array:
    part = sp.csc_array(block)
    return sp.csc_array((part.data, rows[part.indices], part.indptr), (height, part.shape[1]))
