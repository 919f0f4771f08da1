"""Hunt for a false certificate on small random grids with mixed meters.

Each grid is minimised from many starts, and every distinct minimum is judged twice: by the bound
built at that minimum, and by `certify_state`. Objectives come from a dense formula that shares no
code with the estimator.

    python experiments/soundness.py [GRIDS] [STARTS]
"""

import sys
from collections import Counter

import numpy as np

import certsync as cs
from certsync.estimation.local import descend
from certsync.estimation.observability import require_observable
from certsync.estimation.problem import pose
from certsync.estimation.ranges import certify_solution

FAULTS = ("bounds above a state in their range", "spurious minima certified", "false unique")
OUTSIDE = "optimal in their range but bettered outside it"


def random_case(rng: np.random.Generator) -> dict:
    """A tree with chords, taps, phase shifters and shunts."""
    n = int(rng.integers(3, 8))
    ends = [(int(rng.integers(i)), i) for i in range(1, n)]
    ends += [tuple(rng.choice(n, 2, replace=False)) for _ in range(rng.integers(0, n))]
    bus, branch = np.zeros((n, 13)), np.zeros((len(ends), 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[0, 1] = np.arange(1, n + 1), 1, 1, 3
    bus[:, 5] = rng.normal(0, 10, n) * (rng.random(n) < 0.3)
    x = 10 ** rng.uniform(-2, -0.3, len(ends))
    branch[:, :2], branch[:, 10] = np.add(ends, 1), 1
    branch[:, 2:5] = np.column_stack([x * rng.random(len(x)) / 2, x, rng.random(len(x)) / 20])
    for row in np.flatnonzero(rng.random(len(x)) < 0.2):
        branch[row, 8:10] = rng.uniform(0.92, 1.08), rng.uniform(-20, 20)
    gen = np.array([[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]], dtype=float)
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def readings(network: cs.Network, meters: cs.Measurements, v: np.ndarray) -> np.ndarray:
    """What each meter would read without noise."""
    power = (v[network.site_node] * np.conj(network.site_admittance.toarray() @ v))[meters.site]
    magnitude = np.abs(v)[network.site_node[meters.site]]
    return np.choose(meters.kind, [magnitude, power.real, power.imag])


def objective(network: cs.Network, meters: cs.Measurements, v: np.ndarray) -> float:
    noisy = meters.sigma > 0
    return float(
        ((readings(network, meters, v) - meters.value)[noisy] ** 2) @ meters.sigma[noisy] ** -2.0
    )


def random_problem(rng: np.random.Generator) -> tuple[cs.Network, cs.Measurements, np.ndarray]:
    """An observable grid with unpaired, unequal, duplicate, exact, stiff and bad meters."""
    while True:
        network = cs.load_network(random_case(rng))
        n = network.n_nodes
        truth = rng.uniform(0.9, 1.1, n) * np.exp(1j * rng.normal(0, rng.choice([0.05, 0.3]), n))
        density, unpaired, noise = (
            rng.uniform(0.2, 0.8),
            rng.choice([0, 0.3]),
            rng.uniform(-2.5, -0.5),
        )
        rows = [(0, i, 10 ** rng.uniform(-3, -1.7)) for i in range(n) if rng.random() < 0.8]
        rows = [(0, i, sigma * (rng.random() > 0.2)) for _, i, sigma in rows]
        for site in np.flatnonzero(rng.random(network.n_sites) < density):
            exact = site < n and rng.random() < 0.1
            for kind in (1, 2):
                if rng.random() >= unpaired:
                    rows.append(
                        (kind, site, 0 if exact else 10 ** (noise + rng.uniform(-0.5, 0.5)))
                    )
        rows += [(kind, site, 2 * s) for kind, site, s in rows if s and rng.random() < 0.1]
        if not rows:
            continue
        kind, site, sigma = np.transpose(rows)
        if rng.random() < 0.15:
            sigma = np.where(rng.random(len(rows)) < 0.15, 1e-4 * sigma, sigma)
        error = rng.normal(size=len(rows)) * np.where(
            (kind > 0) & (rng.random(len(rows)) < 0.02), 30, 1
        )
        blank = cs.Measurements(kind, site, np.ones(len(rows)), sigma)
        meters = cs.Measurements(kind, site, readings(network, blank, truth) + sigma * error, sigma)
        try:
            require_observable(pose(network, meters))
        except cs.UnobservableError:
            continue
        return network, meters, truth


def covers(certificate: cs.Certificate, v: np.ndarray) -> bool:
    low, high = certificate.vm_range or (0, np.inf)
    return bool(low <= np.abs(v).min() and np.abs(v).max() <= high)


def trial(seed: int, starts: int) -> Counter:
    rng = np.random.default_rng([2026, seed])
    network, meters, truth = random_problem(rng)
    problem, n = pose(network, meters), network.n_nodes
    result = cs.estimate(network, meters, prove=seed % 4 == 0)
    guesses = [result.voltage, truth] + [
        rng.uniform(0.3, 1.4, n) * np.exp(1j * rng.uniform(-np.pi, np.pi, n)) for _ in range(starts)
    ]
    ends = [end for guess in guesses if (end := descend(problem, guess)).feasible]
    states = sorted(((objective(network, meters, e.voltage), i, e) for i, e in enumerate(ends)))
    if not states:
        return Counter(grids=1)
    best = states[0][0]
    slack = 1e-9 * best + 1e-12  # the dense objective's own rounding

    count, certificates, previous = Counter(grids=1), [(result.certificate, result.voltage)], -1.0
    for value, _, end in states:
        if not end.converged or value <= previous * (1 + 1e-6) + 1e-9:
            continue
        previous, own = value, certify_solution(problem, end, prove=seed % 4 == 0)
        certificates.append((own, end.voltage))
        if value <= best + own.tolerance + slack:
            continue
        judged = own
        if np.abs(end.voltage).min() > 1e-9:  # a collapsed voltage is not accepted as a state
            judged = cs.certify_state(network, meters, end.voltage).certificate
        certificates.append((judged, end.voltage))
        count["spurious minima"] += 1
        if judged.certified or own.certified:
            rivals = [e.voltage for f, _, e in states if f < value - own.tolerance - slack]
            false = any(c.certified and covers(c, v) for c in (own, judged) for v in rivals)
            count[FAULTS[1] if false else OUTSIDE] += 1
            count[f"{OUTSIDE}, and certified by certify_state"] += judged.certified and not false

    for certificate, point in certificates:
        inside = [(f, e.voltage) for f, _, e in states if covers(certificate, e.voltage)]
        count["bounds checked"] += 1
        count[FAULTS[0]] += any(certificate.lower_bound > f + slack for f, _ in inside)
        twins = (v for f, v in inside if f <= certificate.objective + slack)
        count[FAULTS[2]] += certificate.unique and any(
            cs.angle_rmse(v, point) > 0.05 for v in twins
        )
    found = result.converged and result.objective <= best + result.certificate.tolerance + slack
    count["best minimum found by estimate"] += found
    if found and result.certificate.certified:
        count["best minimum certified"] += 1
        count["best minimum certified over all states"] += result.certificate.vm_range is None
    return count


def main(grids: int = 2000, starts: int = 25) -> int:
    total = Counter(dict.fromkeys(FAULTS, 0))
    for seed in range(grids):
        count = trial(seed, starts)
        total.update(count)
        if faults := [fault for fault in FAULTS if count[fault]]:
            print(f"seed {seed}: {faults}", file=sys.stderr)
    print("| Count | |\n|---|---:|")
    for name, value in sorted(total.items(), key=lambda item: -item[1]):
        print(f"| {name} | {value} |")
    return int(any(total[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
