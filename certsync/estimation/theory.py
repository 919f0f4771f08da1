"""The constants and theorems of Guzel, McRae and Zhang, evaluated on an instance.

C0 is the matrix C of noiseless readings. These are floating-point measurements, which need the
true state; verdicts on an estimate come from the certificate alone.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import Array, BoolArray, ComplexArray, IntArray
from certsync.errors import InputError
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.estimation.solve.model import unweighted_jacobian
from certsync.grid import kinds
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.linalg.eigen import definite_factor, generic_vector, lowest_eigenpair
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rows import Rows, lay_out

_K0 = 4 * np.sqrt(2) * np.pi


@dataclass(frozen=True)
class Margins:
    """How firmly the meters hold the angles, when the magnitudes are known.

    `observability` is rho, the least singular value of the weighted Jacobian in the angles, past
    the free phase. `spectral` is sigma_{n-1}(C0), the same minimum over complex vectors, so it is
    never larger; only powers enter it. Each is the least over the islands, and 0 where rounding
    could account for it.
    """

    observability: float
    spectral: float


@dataclass(frozen=True)
class Guarantees:
    """What the theorems promise for one set of readings. With islands, they hold in each.

    `power_error` and `magnitude_error` are the largest errors of any reading, in per unit;
    `power_constant` and `magnitude_constant` are K_s and K_u; `column_norm` is max |C0 e_i|.
    The three `*_bound` values are angular RMSEs in radians, or None where nothing is promised.
    """

    margins: Margins
    power_constant: float
    magnitude_constant: float
    power_error: float
    magnitude_error: float
    column_norm: float
    largest_magnitude: float
    n_nodes: int

    @property
    def eta(self) -> float:
        """The normalized noise level, on sigma_{n-1}(C0): the proofs do not hold with rho."""
        noise = self.power_constant * self.power_error
        return self._per_margin(noise + self.magnitude_constant * self.magnitude_error)

    @property
    def kappa(self) -> float:
        """max |C0 e_i| / sigma_{n-1}(C0)."""
        return self._per_margin(self.column_norm)

    @property
    def recovery_holds(self) -> bool:
        """The hypothesis of the two theorems on accuracy."""
        return bool(self.eta <= _K0 / 3 and self.magnitude_error <= self.largest_magnitude)

    @property
    def spectral_bound(self) -> float | None:
        """From the spectral start to the truth."""
        return self.eta if self.recovery_holds else None

    @property
    def optimum_bound(self) -> float | None:
        """From the global optimum of (P) to the truth."""
        return self.eta / 2 if self.recovery_holds else None

    @property
    def refinement_bound(self) -> float | None:
        """From the spectral start to the global optimum."""
        return 3 * self.eta / 2 if self.recovery_holds else None

    @property
    def certification_threshold(self) -> float:
        """1 / (4 sqrt(n) (kappa + 1)), the largest eta that the certification theorem covers."""
        return float(1 / (4 * np.sqrt(self.n_nodes) * (self.kappa + 1)))

    @property
    def certification_holds(self) -> bool:
        """If so, the optimum is unique up to phase, and delta is 0 there and nowhere else."""
        return self.recovery_holds and self.eta <= self.certification_threshold

    def _per_margin(self, value: float) -> float:
        return value / self.margins.spectral if self.margins.spectral else np.inf


def margins(network: Network, measurements: Measurements, voltage: ComplexArray) -> Margins:
    """rho and sigma_{n-1}(C0) at these bus voltages. Only the meters' places and sigmas count.

    Any meters will do. A pair of unequal weights enters C0 at the lesser, so a lone P or Q counts
    toward rho alone, as do angles and currents. An exact power gets the largest of the other
    powers' weights, and an exact angle the largest weight of any meter.
    """
    return _margins(pose(network, measurements), network.to_nodes(voltage))


def guarantees(network: Network, measurements: Measurements, truth: ComplexArray) -> Guarantees:
    """Evaluate the theorems for `angle_problem(network, measurements)`, given the true voltages."""
    check_arguments(guarantees, locals())
    problem, v = pose(network, measurements, "fixed"), network.to_nodes(truth)
    if not problem.is_phase_problem:
        raise InputError(
            "the theorems need P and Q in pairs of equal, non-zero sigma, no nodes without a bus, "
            "and no angle or current meters"
        )
    rows, weight = problem.indexing.powers.rows, problem.weight[problem.indexing.of_powers][::2]
    data, error = _noiseless(problem, v), problem.target - problem.predict(v)
    k0, largest = _K0 * np.sqrt(weight.max(initial=0)), float(np.abs(v).max())
    sites_per_node = np.bincount(network.site_node[network.site_node >= 0])
    columns = np.bincount(rows.column, weight[rows.row] * np.abs(data) ** 2)
    return Guarantees(
        _margins(problem, v),
        power_constant=float(k0 * np.sqrt(sites_per_node.max())),
        magnitude_constant=float(3 * k0 * _operator_norm(network.site_admittance) * largest),
        power_error=float(
            np.abs(error[problem.indexing.of_powers].view(np.complex128)).max(initial=0)
        ),
        magnitude_error=float(np.abs(error[problem.indexing.of_magnitudes]).max()),
        column_norm=float(np.sqrt(columns.max(initial=0))),
        largest_magnitude=largest,
        n_nodes=network.n_nodes,
    )


def _noiseless(problem: WlsProblem, v: ComplexArray) -> ComplexArray:
    """The entries of Diag(Bx)* C0 Diag(x), unweighted, whose rows sum to zero.

    The rotations keep the singular values. Up to sign, the imaginary part is dP/dtheta and the
    real part dQ/dtheta.
    """
    rows = problem.indexing.powers.rows
    data = v[rows.own_column].conj()[rows.row] * problem.indexing.powers.admittance * v[rows.column]
    data[rows.own_entry] = 0
    if rows.count:
        data[rows.own_entry] = -np.add.reduceat(data, rows.start[:-1])
    return data


def _margins(problem: WlsProblem, v: ComplexArray) -> Margins:
    network, indexing = problem.network, problem.indexing
    rows, islands, data = indexing.powers.rows, network.islands, _noiseless(problem, v)
    sqrt_weight = np.sqrt(problem.power_weight(emphasis=1))
    p, q = sqrt_weight[::2][rows.row], sqrt_weight[1::2][rows.row]
    joined = rows.analysis.n_components == islands.max() + 1
    if indexing.has_phasors:
        framed = kinds.metered_phase(network, indexing.kind, indexing.site)
        rho = _margin(*_angle_jacobian(problem, v), islands, real=True, framed=framed)
    else:
        angles = q * data.real + 1j * p * data.imag
        rho = _margin(rows, angles, islands, real=True) if joined else 0.0
    pairs = np.minimum(p, q) * data
    sigma = _margin(rows, pairs, islands, real=False) if rho and joined and pairs.any() else 0.0
    return Margins(rho, min(sigma, rho))


def _angle_jacobian(problem: WlsProblem, v: ComplexArray) -> tuple[Rows, ComplexArray]:
    """The weighted Jacobian of every quantity in the angles."""
    indexing, weight = problem.indexing, problem.weight.copy()
    weight[indexing.of_powers] = problem.power_weight(emphasis=1)
    weight[indexing.of_arguments][problem.exact[indexing.of_arguments]] = weight.max() or 1.0
    entries = unweighted_jacobian(problem, v)[:, 1::2].tocoo()
    # The zeros keep an entry for each row's own node, which a layout needs.
    data = np.append(np.sqrt(weight)[entries.row] * entries.data, 0 * weight)
    where = np.append(entries.row, np.arange(len(weight))), np.append(entries.col, indexing.node)
    matrix = sp.csr_array((data, where), shape=entries.shape)
    rows = lay_out(matrix, indexing.node, indexing.analysis)
    return rows, matrix.data[rows.source].astype(np.complex128)


def _margin(
    rows: Rows,
    data: ComplexArray,
    islands: IntArray,
    *,
    real: bool,
    framed: BoolArray | None = None,
) -> float:
    """min |Kv| over unit vectors v, real or complex, that sum to zero on every island.

    The meters of a `framed` island see its common phase, so v gets the one that they see least.
    """
    form = HermitianForm(rows, data, np.ones(rows.count), np.zeros(len(islands)))
    cast = np.real if real else np.asarray
    if real:
        form.__dict__["values"] = form.values.real
    _, factor = definite_factor(form)
    size = rows.to_sparse(np.abs(data))

    def least_in(inside: BoolArray, turns: bool) -> float:
        pull = cast(form.apply(inside.astype(np.complex128))) if turns else None

        def turned(v: Array) -> Array:
            return v if pull is None else v - inside * (pull @ v) / pull.sum()

        _, v = lowest_eigenpair(
            lambda v: cast(form.apply(turned(v))),
            factor.solve,
            cast(generic_vector(len(islands))) * inside,
            tolerance=1e-12,
            orthogonal_to=inside[None] / np.sqrt(inside.sum()),
        )
        value = float(np.linalg.norm(form.products(turned(v))[0]))
        rounding = 1e3 * EPS * np.linalg.norm(size @ inside) * np.abs(v).max()
        return value if value > rounding else 0.0

    several = np.flatnonzero(np.bincount(islands) > 1)
    values = (least_in(islands == k, framed is not None and framed[k]) for k in several)
    return min(values, default=np.inf)


def _operator_norm(matrix: sp.csr_array) -> float:
    if matrix.shape[1] <= 2 or not matrix.count_nonzero():  # ARPACK refuses these
        return float(np.linalg.norm(matrix[:, :2].toarray(), 2))
    from scipy.sparse.linalg import svds

    start = generic_vector(matrix.shape[1])
    return float(svds(matrix, 1, v0=start, return_singular_vectors=False)[0])
