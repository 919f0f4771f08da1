"""Partial estimates on random unobservable layouts, and phasor layouts with idle branches.

python -m experiments.benchmarks.partial dark [LAYOUTS] [CASE ...]
python -m experiments.benchmarks.partial idle [LAYOUTS] [CASE ...]
"""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np
import scipy.linalg

import certsync as cs
from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.estimation.results import state_errors
from certsync.grid.kinds import NUMBERS
from certsync.grid.measurements import VM, Measurements, P
from certsync.grid.network import Network


def determined_by_rank(network: Network, meters: Measurements) -> BoolArray:
    """By a dense SVD of the Jacobian of the unloaded grid, without shunts, charging and taps.

    It is for one island with meters of P, Q and magnitudes, some magnitude of which is not read.
    """
    n, y = network.n_nodes, network.series_admittance
    incidence = np.eye(n)[network.from_node] - np.eye(n)[network.to_node]
    flow = y[:, None] * incidence
    current = np.vstack([incidence.T @ flow, flow, -flow])[meters.site]
    power = np.hstack([current, 1j * current]).conj()
    rows = np.where((meters.kind == P)[:, None], power.real, power.imag)
    rows[meters.kind == VM] = np.eye(2 * n)[meters.site[meters.kind == VM]]
    rows = np.vstack([rows, np.eye(2 * n)[n + network.reference_nodes]])
    null = scipy.linalg.null_space(rows / np.linalg.norm(rows, axis=1)[:, None], rcond=1e-11)
    still = np.linalg.norm(null, axis=1).reshape(2, n) < 1e-9
    return network.to_buses(still.all(axis=0)).astype(bool)


def dark_layouts(network: Network, truth: ComplexArray) -> Iterator[tuple[str, Measurements]]:
    """`scada`, in turn less some sites, some single meters, and all that sees some buses.

    The reference keeps a voltmeter and its flows, so that the rank test has an angle to start from.
    """
    reference = network.reference_nodes[0]
    for seed in count():
        rng = np.random.default_rng(seed)
        meters = cs.simulate(network, truth, "scada", seed=seed)
        share, sort = rng.uniform(0.2, 0.6), ("sites", "meters", "buses")[seed % 3]
        if sort == "sites":
            lost = (rng.random(network.n_sites) < share)[meters.site]
        elif sort == "meters":
            lost = rng.random(len(meters)) < share
        else:
            buses = rng.random(network.n_nodes) < share / 3
            lost = (abs(network.site_admittance) @ buses > 0)[meters.site]
        meters = meters.select(~lost | (network.site_node[meters.site] == reference))
        lit = determined_by_rank(network, meters)
        if 1 < lit.sum() < len(lit) and lit[network.bus_node == reference].all():
            yield sort, meters


def error_ratios(network: Network, result: cs.Estimate, truth: ComplexArray) -> RealArray:
    """Each determined magnitude's and angle's error over its standard error."""
    assert result.measurements is not None
    error = np.abs(result.voltage) - np.abs(truth), np.angle(result.voltage * truth.conj())
    deviation = np.array(state_errors(network, result.measurements, result))
    return np.array(error)[deviation > 0] / deviation[deviation > 0]


def dark(layouts: int, cases: list[str]) -> None:
    tally: dict[str, Counter[str]] = {}
    ratios: dict[str, list[RealArray]] = {}
    for case in cases:
        network = cs.load_network(case)
        truth = cs.power_flow(network)
        for sort, meters in islice(dark_layouts(network, truth), layouts // len(cases)):
            result = cs.estimate(network, meters, partial=True)
            same = np.array_equal(np.isfinite(result.voltage), determined_by_rank(network, meters))
            outcomes = {"layouts": True, "same buses": same}
            outcomes["certified"] = result.certificate.certified
            tally.setdefault(sort, Counter()).update(k for k, seen in outcomes.items() if seen)
            try:
                ratios.setdefault(sort, []).append(error_ratios(network, result, truth))
            except cs.SolverError:
                tally[sort]["no standard errors"] += 1
    for sort, counts in tally.items():
        z = np.abs(np.concatenate(ratios[sort]))
        within = ", ".join(f"{np.mean(z < k):.1%} within {k}" for k in (1, 2, 3))
        print(f"less {sort}: {dict(counts)}; of {len(z)} errors {within} standard errors")


def with_stubs(network: Network, at: RealArray) -> Network:
    """A bus without load on a line of its own from each of these nodes."""
    n, new = network.n_nodes, len(at)
    y = np.full(new, 1 / (0.02 + 0.08j))
    more = {
        "bus_ids": network.bus_ids.max() + 1 + np.arange(new),
        "bus_node": n + np.arange(new),
        "base_kv": np.zeros(new),
        "from_node": at,
        "to_node": n + np.arange(new),
        **{"y_ff": y, "y_ft": -y, "y_tf": -y, "y_tt": y},
        **dict.fromkeys(("shunt", "injection"), np.zeros(new)),
        **dict.fromkeys(("node_type", "stored_voltage"), np.ones(new)),
    }
    arrays = {name: np.append(getattr(network, name), values) for name, values in more.items()}
    return replace(network, **arrays, generation=None, taps=None, case=None)


def idle_layout(
    network: Network, truth: ComplexArray, seed: int, *, noisy: bool
) -> tuple[Network, Measurements]:
    """`pmu`, with idle lines from three of its units, of which the first has a unit at each end.

    They read 0 at 0 degrees or, if `noisy`, a little noise at any angle.
    """
    rng, meters = np.random.default_rng(seed), cs.simulate(network, truth, "pmu", seed=seed)
    at = rng.choice(meters.site[meters.kind == NUMBERS["va"]], 3)
    n, m, grown = network.n_nodes, network.n_branches, with_stubs(network, at)
    site = meters.site + 3 * np.searchsorted([n, n + m], meters.site, side="right")
    ends = grown.n_nodes + m + np.arange(3)
    kind = np.repeat([NUMBERS[name] for name in ("i", "ia", "vm", "va")], [3, 3, 1, 1])
    sigma = np.repeat([0.003, 0.005, 0.002, 0.001], [3, 3, 1, 1])
    value = np.append(np.zeros(6), [abs(truth[at[0]]), np.angle(truth[at[0]])])
    value[6:] += rng.normal(0, sigma[6:])
    if noisy:
        value[:6] = np.append(np.abs(rng.normal(0, 0.003, 3)), rng.uniform(-np.pi, np.pi, 3))
    new = kind, np.concatenate([ends, ends, [n, n]]), value, sigma
    old = meters.kind, site, meters.value, meters.sigma
    return grown, Measurements(*map(np.append, old, new))


def idle(layouts: int, cases: list[str]) -> None:
    for case in cases:
        network = cs.load_network(case)
        truth, certified = cs.power_flow(network), Counter[str]()
        for seed in range(layouts):
            problems = {
                "without": (network, cs.simulate(network, truth, "pmu", seed=seed)),
                "reading 0": idle_layout(network, truth, seed, noisy=False),
                "reading noise": idle_layout(network, truth, seed, noisy=True),
            }
            certified.update(
                name for name, pair in problems.items() if cs.estimate(*pair).certificate.certified
            )
        print(f"{case}: certified of {layouts}: {dict(certified)}")


if __name__ == "__main__":
    study, *rest = sys.argv[1:] or ["dark"]
    layouts = int(rest[0]) if rest else {"dark": 200, "idle": 40}[study]
    {"dark": dark, "idle": idle}[study](
        layouts, rest[1:] or ["case14", "case30", "case57", "case118"]
    )
