"""The parts of the soundness study's hard grids: islands, twins, links, idle buses."""

import numpy as np

from experiments.soundness.model import IM, VM, P, Q


class Plan:
    """A grid as it is built. A meter's place is ("bus", i), ("from", branch) or ("to", branch)."""

    def __init__(self, rng: np.random.Generator):
        self.rng, self.traits = rng, set()
        self.truth, self.follows, self.shunt, self.roots = [], [], [], []
        self.branches = []  # from, to, r, x, charging, tap, shift
        self.meters = []  # kind, place, sigma, and the reading if it is not drawn
        self.unmetered = set()  # the buses whose injection the layout must leave alone
        self.core_buses, self.core_branches = 0, 0

    def chance(self, share: float, trait: str | None = None) -> bool:
        drawn = self.rng.random() < share
        if drawn and trait:
            self.traits.add(trait)
        return drawn

    def decades(self, low: float, high: float) -> float:
        return 10 ** self.rng.uniform(low, high)

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def bus(self, voltage: complex, follows: int | None = None) -> int:
        self.follows.append(len(self.truth) if follows is None else follows)
        self.truth.append(voltage)
        self.shunt.append(0.0)
        return len(self.truth) - 1

    def branch(self, i: int, j: int, z: complex, charging=0.0, tap=0.0, shift=0.0) -> int:
        self.branches.append((i, j, z.real, z.imag, charging, tap, shift))
        return len(self.branches) - 1

    def meter(self, kind: int, place: tuple[str, int], sigma: float, value=np.nan) -> None:
        self.meters.append((kind, place, sigma, value))

    def case(self) -> dict:
        n, roots = len(self.truth), np.array(self.roots)
        bus, branch = np.zeros((n, 13)), np.zeros((len(self.branches), 13))
        bus[:, 0], bus[:, 1], bus[:, 5], bus[:, 7] = np.arange(1, n + 1), 1, self.shunt, 1
        bus[roots, 1] = 3
        branch[:, [0, 1, 2, 3, 4, 8, 9]], branch[:, 10] = self.branches, 1
        branch[:, :2] += 1
        gen = np.array([[root + 1, 0, 0, 99, -99, 1, 100, 1, 99, 0] for root in roots], float)
        return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def add_island(plan: Plan, n: int, radial: bool) -> None:
    """A ring, or a tree with or without chords. Some of its branches may be couplers."""
    rng, ring = plan.rng, not radial and n > 3 and plan.chance(0.25, "ring")
    load, couplers = plan.decades(-1.5, 0.3), plan.chance(0.15)
    first = plan.bus(rng.uniform(0.95, 1.08) * np.exp(1j * rng.uniform(-np.pi, np.pi)))
    plan.roots.append(first)

    def line(i: int, j: int, z: complex) -> None:
        ratio = (rng.uniform(0.92, 1.08), rng.uniform(-20, 20)) if plan.chance(0.1) else ()
        plan.branch(i, j, z, rng.random() / 20 * plan.chance(0.5), *ratio)

    def impedance() -> complex:
        return plan.decades(-2, -0.5) * complex(rng.random() * plan.pick([0, 0.3, 1]), 1)

    for j in range(first + 1, first + n):
        i = j - 1 if ring else int(rng.integers(first, j))
        coupler = couplers and plan.chance(0.4, "coupler")
        z = 1j * plan.decades(-7, -4) if coupler else impedance()
        drop = z * load * complex(rng.normal(0.5, 1), rng.normal(-0.1, 0.4))
        plan.bus(plan.truth[i] * np.exp(-drop * min(1, 0.2 / abs(drop))))
        plan.branch(i, j, z) if coupler else line(i, j, z)
        plan.shunt[j] = rng.normal(0, 10) * plan.chance(0.15)
    if ring:
        line(first + n - 1, first, impedance())
    elif not radial:
        for _ in range(rng.integers(n)):
            line(*(first + rng.choice(n, 2, replace=False)), impedance())


def _add_leaf(plan: Plan, z: complex, ratio: complex) -> tuple[int, int, tuple[str, int]]:
    """Hang a bus on the grid. The parent's injection is seldom metered, as that breaks ties."""
    parent = int(plan.rng.integers(plan.core_buses))
    leaf = plan.bus(plan.truth[parent] * ratio)
    if plan.chance(0.85):
        plan.unmetered.add(parent)
    return parent, leaf, ("from", plan.branch(parent, leaf, z))


def add_twin(plan: Plan, phasors: bool) -> None:
    """A bus whose meters two voltages fit alike, and perhaps a weak meter that prefers one."""
    rng, sigma = plan.rng, plan.decades(-3, -1.5)
    style = plan.pick(["low", "low", P, Q, *[IM, IM] * phasors])
    size = rng.uniform(0.25, 1.05) if style == "low" else rng.uniform(0.95, 1.05)
    z = plan.decades(-1.5, -0.3) * complex(plan.pick([0, 0.3]), 1)
    _, leaf, flow = _add_leaf(plan, z, size * np.exp(1j * rng.uniform(-1.5, 1.5) * rng.random()))
    if style == "low":
        plan.meter(P, ("bus", leaf), sigma * plan.chance(0.9))
        plan.meter(Q, ("bus", leaf), sigma)
    else:
        plan.meter(VM, ("bus", leaf), 0.004 * plan.chance(0.7))
        plan.meter(style, flow, sigma)
    if plan.chance(0.5, "near twins"):
        weak = plan.decades(-1.3, 0) if plan.chance(0.6) else plan.decades(0, 4)
        if style == "low":
            plan.meter(VM, ("bus", leaf), weak, abs(plan.truth[leaf]))
        else:
            plan.meter(Q if style == P else P, flow, weak)


def add_low_bus(plan: Plan) -> None:
    """A bus that truly is at its low voltage, which only a weak meter tells from the high one."""
    ratio = plan.rng.uniform(0.1, 0.42) * np.exp(1j * plan.rng.normal(0, plan.pick([0.15, 2])))
    z = plan.decades(-1, -0.3) * (0.3 + 1j)
    _, leaf, _ = _add_leaf(plan, z, ratio)
    for kind in (P, Q):
        plan.meter(kind, ("bus", leaf), 0.01)
    sigma = plan.decades(-1.5, -0.7)
    if plan.chance(0.3):
        plan.meter(VM, ("bus", leaf), sigma)
        return
    # The weak meter is one bus further on, so that no start takes the low voltage from it.
    beyond = plan.bus(plan.truth[leaf])
    plan.branch(leaf, beyond, z)
    for kind, spread in ((P, 0.01), (Q, 0.01), (VM, sigma)):
        plan.meter(kind, ("bus", beyond), spread)


def add_exact_link(plan: Plan, tangent: bool) -> None:
    """A short lossless branch between exact magnitudes, with an exact power.

    That is a P of zero, or a Q at or near its least value, where its gradient vanishes.
    """
    x, sigma = plan.decades(-5, -2), plan.decades(-4, -2)
    angle = plan.pick([0, 1, 1]) * plan.decades(-8, -3) * tangent
    parent, leaf, flow = _add_leaf(plan, 1j * x, np.exp(-1j * angle))
    u = abs(plan.truth[parent])
    for bus in (parent, leaf):
        plan.meter(VM, ("bus", bus), 0, u)
    if tangent:
        beyond = plan.decades(-13, -9) * plan.chance(0.15)  # may leave no feasible state
        plan.meter(Q, flow, 0, 2 * (u * np.sin(angle / 2)) ** 2 / x - beyond)
        plan.meter(P, flow, sigma, u * u * angle / x + sigma * plan.rng.normal(0, 20))
    else:
        plan.meter(P, ("bus", leaf), 0, 0.0)
        plan.meter(Q, ("bus", leaf), 0.02)


def add_idle_buses(plan: Plan, count: int) -> None:
    """A tree that carries nothing, on the grid or as an island. Its admittances sum exactly."""
    if plan.chance(0.6):
        root = int(plan.rng.integers(plan.core_buses))
    else:
        plan.roots.append(root := plan.bus(1.0 + 0j))
        plan.meter(VM, ("bus", root), 0.004)
    tree, sigma = [root], plan.pick([1e-2, 1e-2, 1e-5])
    for k in range(count):
        tree.append(plan.bus(plan.truth[root], follows=root))
        plan.branch(tree[k // 2], tree[-1], 1j / 16)
        for kind in (P, Q):
            plan.meter(kind, ("bus", tree[-1]), sigma, 0.0)
