"""Newton's method for the AC power flow, which supplies the ground truth of simulations."""

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray
from certsync.errors import SolverError
from certsync.grid.network import PQ, REFERENCE, Network


def power_flow(network: Network) -> ComplexArray:
    """Bus voltages in per unit, in the file's order. Reactive limits are not enforced."""
    from scipy.sparse.linalg import splu

    y, v, n = network.ybus, network.stored_voltage.copy(), network.n_nodes
    slack = network.node_type == REFERENCE
    slack[network.reference_nodes] = True
    free = np.concatenate([~slack, ~slack & (network.node_type == PQ)])
    for _ in range(30):
        s = v * np.conj(y @ v)
        miss = np.concatenate([(s - network.injection).real, (s - network.injection).imag])[free]
        if (np.abs(miss) <= 1e-10 + 1e-15 * np.tile(abs(y).sum(axis=1), 2)[free]).all():
            return network.to_buses(v)
        c = sp.diags_array(v) @ (y @ sp.diags_array(v)).conj()
        by_angle, by_size = 1j * (sp.diags_array(s) - c), sp.diags_array(s) + c
        jacobian = sp.block_array(
            [[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]], format="csr"
        )
        step = np.zeros(2 * n)
        step[free] = -splu(jacobian[free][:, free].tocsc()).solve(miss)
        v *= (1 + step[n:]) * np.exp(1j * step[:n])
    raise SolverError(f"the power flow of {network.name} did not converge")
