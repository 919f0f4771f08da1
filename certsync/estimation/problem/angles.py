"""The reduction of angle estimation to phase synchronization."""

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import RealArray
from certsync.errors import InputError
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.linalg.form import HermitianForm
from certsync.sync.problem import PhaseProblem


def angle_problem(network: Network, measurements: Measurements) -> PhaseProblem:
    """Problem (P), with magnitudes u held at their readings and one phasor per node.

    C = Diag(d)^(1/2) [Diag(Bu) A Diag(u) - Diag(conj(z)) B], so that |Cx|^2 is the weighted
    objective at v = u * x. If duplicate meters disagree, one more row carries that constant.
    """
    check_arguments(angle_problem, locals())
    problem = pose(network, measurements, "fixed")
    if not problem.is_phase_problem:
        raise InputError(
            "the angle problem needs P and Q in pairs of equal, non-zero sigma, and has no nodes "
            "without a bus, angle or current meters; `estimate` takes any meters"
        )
    form = phase_form(problem, problem.magnitude)
    rows = form.rows
    matrix, hubs = rows.to_sparse(np.sqrt(form.weights)[rows.row] * form.data), rows.own_column
    if problem.objective_offset:
        constant = sp.csr_array(
            ([np.sqrt(problem.objective_offset)], ([0], [0])), (1, network.n_nodes)
        )
        matrix = sp.vstack([matrix, constant], format="csr")
        hubs = np.append(hubs, 0)
    islands = len(network.reference_nodes)
    return PhaseProblem(
        matrix,
        hubs=hubs,
        free_phases=islands,
        exact_fit=problem.exact_fit,
        constant=problem.objective_offset,
    )


def phase_form(problem: WlsProblem, magnitude: RealArray) -> HermitianForm:
    """C*C at these magnitudes. A pair of unequal weights gets the lesser, so a lone P gets 0."""
    rows = problem.indexing.powers.rows
    scale = magnitude[rows.own_column].take(rows.row) * magnitude.take(rows.column)
    data = problem.indexing.powers.admittance * scale
    data[rows.own_entry] -= problem.target[problem.indexing.of_powers].view(np.complex128).conj()
    weight = problem.power_weight(emphasis=1)
    return HermitianForm(
        rows, data, np.minimum(weight[::2], weight[1::2]), np.zeros(len(magnitude))
    )
