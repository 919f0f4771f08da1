"""Random instances and dense or high-precision references for several test modules."""

from pathlib import Path

import mpmath
import numpy as np
import scipy.sparse as sp

import certsync as cs
from certsync.linalg.form import HermitianForm
from certsync.linalg.rows import lay_out

DATA = Path(__file__).parent / "data"
PAPER_CASES = [row.split(",")[0] for row in (DATA / "paper_table1.csv").read_text().split()[1:]]
QUICK_TESTS = "local", "floor", "sector"  # without branch and prune, small cases can stay open
mp = mpmath.mp.clone()
mp.dps = 120


def load(case, meters):
    network = cs.load_network(DATA / case)
    return network, cs.read_measurements(DATA / meters, network)


def simulated(case, **settings):
    network = cs.load_network(case)
    truth = cs.power_flow(network)
    return network, cs.simulate(network, truth, **settings), truth


def random_vector(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_phasors(rng, n):
    return np.exp(2j * np.pi * rng.random(n))


def random_form(rng, n=12, m=20, width=3, decades=0):
    columns = np.array([rng.choice(n, width, replace=False) for _ in range(m)])
    start = np.arange(m + 1) * width
    rows = lay_out(
        sp.csr_array((np.ones(m * width), columns.ravel(), start), (m, n)), columns[:, 0]
    )
    data = random_vector(rng, m * width) * 10 ** rng.uniform(0, decades, m)[rows.row]
    coupling = random_vector(rng, m * width)
    return HermitianForm(rows, data, rng.uniform(-0.3, 2, m), rng.normal(size=n), coupling)


def dense_form(form, convert=np.asarray):
    """M from its definition; `convert` may lift its terms to high precision."""
    rows = form.rows
    k = convert(rows.to_sparse(form.data).toarray())
    hubs = np.eye(form.analysis.n, dtype=int)[rows.own_column]
    coupling = hubs.T @ convert(rows.to_sparse(form.coupling).toarray())
    gram = k.conj().T @ (convert(form.weights)[:, None] * k)
    return gram + coupling + coupling.conj().T + np.diag(convert(form.diagonal))


def precise(array):
    """The same numbers as an array of 120-digit ones."""
    return np.frompyfunc(mp.mpmathify, 1, 1)(np.asarray(array).astype(object))


def lowest_precise_eigenvalue(matrix):
    return min(mp.eighe(mp.matrix(matrix.tolist()), eigvals_only=True))


def precise_objective(network, meters, voltage):
    """The sum of (residual / sigma)^2 at these node voltages, with 120 digits."""
    v = precise(voltage)
    current, total = precise(network.site_admittance.toarray()) @ v, 0
    columns = meters.kind, meters.site, precise(meters.value), precise(meters.sigma)
    for kind, site, value, sigma in zip(*columns, strict=True):
        at, i = v[network.site_node[site]], current[site]
        s = at * mp.conj(i)
        residual = (abs(at), s.real, s.imag, mp.arg(at), abs(i), mp.arg(i))[kind] - value
        if kind in (3, 5):
            residual = mp.arg(mp.expj(residual))
        total += (residual / sigma) ** 2 if sigma else 0
    return total
