"""The random grids of the soundness study. `draw(seed, mode)` always gives the same one."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

import certsync as cs
from certsync.estimation.meters.idle import aimless_angles
from experiments.soundness.model import (
    IA,
    IM,
    VA,
    VM,
    Meters,
    Model,
    P,
    Q,
    island_models,
    readings,
    wrap,
)
from experiments.soundness.parts import (
    Plan,
    add_exact_link,
    add_idle_buses,
    add_island,
    add_low_bus,
    add_twin,
)
from experiments.soundness.redundant import add_fine_flow, add_redundant_group
from experiments.soundness.search import dense_meters, derivatives

# "plain" has mixed meters on one small island. "hard" adds the traits of `_hard_grid`, and "full"
# also angle and current meters and the user's ranges. In those two, every fifth grid is plain.
# "redundant" adds a group of exact meters that agree to between 1e-16 and 1e-6.
MODES = ("plain", "hard", "full", "redundant")

# The shares of buses with a voltage meter and with an injection pair, and of branches with a flow
LAYOUTS = {
    "mixed": (0.8, 0.6, 0.7),
    "held": (1.0, 0.9, 0.2),
    "scada": (0.6, 0.7, 0.9),
    "few-vm": (0.1, 1.0, 0.3),
    "flows": (0.3, 0.0, 1.0),
    "feeder": (0.05, 1.0, 0.05),
    "power flow": (0.0, 1.0, 0.0),  # no meter to spare, so every solution fits exactly
    "unpaired": (0.6, 1.0, 0.9),
}


@dataclass(frozen=True, eq=False)
class Grid:
    """A network whose buses are its nodes, its meters, and the state that they were read from."""

    network: cs.Network
    meters: Meters
    truth: np.ndarray
    traits: tuple[str, ...] = ()
    options: dict = field(default_factory=dict)  # for `estimate` and `certify_state`
    follows: np.ndarray | None = None  # the bus that an idle bus hangs on; else the bus itself
    case: dict | None = None
    point: np.ndarray | None = None  # given if exact meters are redundant; see `Model.point`

    @cached_property
    def islands(self) -> list[Model]:
        models = island_models(self.network, self.meters)
        if self.point is None:
            return models
        return [replace(model, point=self.point[model.nodes]) for model in models]

    @cached_property
    def measurements(self) -> cs.Measurements:
        return cs.Measurements(*self.meters)

    def leaders(self, island: Model) -> np.ndarray:
        """`follows`, counted within the island."""
        nodes = island.nodes
        return np.searchsorted(nodes, nodes if self.follows is None else self.follows[nodes])


def draw(seed: int, mode: str = "hard") -> Grid:
    if mode not in MODES:
        raise ValueError(f"the mode must be one of {MODES}, got {mode!r}")
    prove = {"prove": seed % 4 == 0}
    if mode == "redundant":
        rng = np.random.default_rng([2026, seed, MODES.index(mode)])
        return replace(_redundant_grid(rng), options=prove)
    if mode == "plain" or seed % 5 == 0:
        return replace(_plain_grid(np.random.default_rng([2026, seed])), options=prove)
    rng = np.random.default_rng([2026, seed, MODES.index(mode)])
    grid = _hard_grid(rng, phasors=mode == "full" and rng.random() < 0.65)
    return replace(grid, options=prove | (_ranges(rng, grid.truth) if mode == "full" else {}))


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


def random_problem(rng: np.random.Generator) -> tuple[cs.Network, cs.Measurements, np.ndarray]:
    """An observable grid with unpaired, unequal, duplicate, exact, stiff and bad meters."""
    grid = _plain_grid(rng)
    return grid.network, grid.measurements, grid.truth


def _plain_grid(rng: np.random.Generator) -> Grid:
    while True:
        network = cs.load_network(case := random_case(rng))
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
        meters = Meters(kind.astype(int), site.astype(int), np.ones(len(rows)), sigma)
        meters = meters._replace(value=readings(network, meters, truth) + sigma * error)
        grid = Grid(network, meters, truth, ("plain",), case=case)
        if VM in kind and _determined(grid):
            return grid


def _layout(plan: Plan, name: str, phasors: bool, zeros: list[int]) -> list[tuple]:
    """Meters on the core. A sigma of (a, b) stands for a times the reading, plus b."""
    voltages, injections, flows = LAYOUTS[name]
    noise = plan.pick([1, 1, 1, 5, 25])
    lone = 0.3 if name == "unpaired" or (name in ("mixed", "held") and plan.chance(0.4)) else 0
    rows, zero_sigma = [], plan.pick([0, 0, 1e-5, 1e-8])
    exact = {"held": 1, "mixed": 0.2}.get(name, 0)

    def pair(place: tuple[str, int], relative: float = 0.01) -> None:
        for kind, missing in ((P, lone / 3), (Q, lone)):
            if not plan.chance(missing):
                spread = plan.decades(-0.5, 0.5) if name == "mixed" else 1
                rows.append((kind, place, (relative, 0.002 * noise * spread), np.nan))

    for i in range(plan.core_buses):
        if i in plan.roots or plan.chance(voltages):
            rows.append((VM, ("bus", i), 0.004 * (not plan.chance(exact)), np.nan))
        if name == "power flow" and i in plan.roots:
            continue
        if i in zeros:
            rows += [(kind, ("bus", i), zero_sigma, 0.0) for kind in (P, Q)]
        elif i not in plan.unmetered and plan.chance(injections):
            pair(("bus", i), 0.3 if name == "feeder" else 0.01)
    for branch in range(plan.core_branches):
        if plan.chance(flows + 0.2 * len(plan.unmetered)):
            pair((plan.pick(["from", "to"]), branch))
    if not phasors:
        return rows
    angles = plan.chance(0.8)  # without them, currents have only a modulus
    for i in range(plan.core_buses):
        if not (i in plan.roots or plan.chance(0.25)):
            continue
        if angles:
            rows.append((VA, ("bus", i), plan.pick([0, 1e-3, 1e-3, 1e-3, 0.05]), np.nan))
        places = [("bus", i)] * plan.chance(0.3)
        for k, branch in enumerate(plan.branches[: plan.core_branches]):
            places += [(end, k) for end, j in zip(("from", "to"), branch, strict=False) if i == j]
        for place in places:
            if plan.chance(0.7):
                rows.append((IM, place, (0.01, 0.002 * noise), np.nan))
            if angles and plan.chance(0.5):
                rows.append((IA, place, plan.pick([0.005, 0.005, 0.05, 0.5]), np.nan))
    return rows


def _read(plan: Plan, network: cs.Network, truth: np.ndarray, rows: list[tuple]) -> Meters:
    offset = {"bus": 0, "from": network.n_nodes, "to": network.n_nodes + network.n_branches}
    kind, places, sigmas, stated = zip(*rows, strict=True)
    kind, site = np.array(kind), np.array([offset[end] + k for end, k in places])
    relative, sigma = np.transpose([s if isinstance(s, tuple) else (0.0, s) for s in sigmas])
    clean = readings(network, Meters(kind, site, sigma, sigma), truth)
    clean = np.where(kind == VM, np.abs(truth)[network.site_node[site]], clean)
    sigma = sigma + relative * np.abs(clean)
    noise = plan.rng.normal(size=len(kind)) * (not plan.chance(0.05, "no noise"))
    return Meters(kind, site, np.where(np.isnan(stated), clean + sigma * noise, stated), sigma)


def _spoil(plan: Plan, meters: Meters, core: int) -> Meters:
    """Add gross errors and stiff meters among the first `core`, which are the layout's."""
    rows = [list(row) for row in zip(*meters, strict=True)]
    noisy = [row for row in rows[:core] if row[3] > 0]
    if noisy and plan.chance(0.12, "typing error"):
        plan.pick(noisy)[2] *= plan.pick([-1, 10, 100, 1000])
    if plan.chance(0.08, "kV as per unit"):
        row = plan.pick([row for row in rows[:core] if row[0] == VM])
        if row[3] == 0 or plan.chance(0.3):
            rows.append(row := [*row[:3], 0.004])
        row[2] *= plan.pick([0.4, 20, 110, 380])
    if noisy and plan.chance(0.12, "stiff duplicates"):
        kind, site, value, sigma = plan.pick(noisy)
        tiny = plan.decades(-9, -5)
        apart = plan.pick([0, tiny, 100 * tiny, sigma])
        rows += [[kind, site, value + apart * plan.rng.normal(), tiny] for _ in range(2)]
    if plan.chance(0.1, "stiff"):
        for row in noisy:
            row[3] *= plan.decades(-6, -2) if plan.chance(0.15) else 1
    kind, site, value, sigma = map(np.array, zip(*rows, strict=True))
    value = np.where((kind == VM) | (kind == IM), np.abs(value), value)
    value = np.where((kind == VA) | (kind == IA), wrap(value).astype(float), value)
    return Meters(kind, site, value, sigma)


def _as_fitted(meters: Meters) -> Meters:
    """The estimator leaves out the angle of a current that reads zero, so its rivals must too."""
    kept = ~aimless_angles(*meters)
    return Meters(*(column[kept] for column in meters))


def _determined(grid: Grid) -> bool:
    """Whether the meters' Jacobian has full rank at a random state."""
    rng = np.random.default_rng(0)
    for island in grid.islands:
        meters, _, variable = dense_meters(island, grid.leaders(island))
        n = variable.max() + 1
        x = np.append(rng.uniform(0.9, 1.1, n), rng.normal(0, 0.3, n))
        jacobian = derivatives(meters, 1 / np.abs(meters[3]).sum(axis=1), x)[1]
        if np.linalg.matrix_rank(jacobian, 1e-11) < 2 * n - (not island.is_angle.any()):
            return False
    return True


def _hard_grid(rng: np.random.Generator, phasors: bool) -> Grid:
    while True:
        plan = Plan(rng)
        layout = plan.pick([*LAYOUTS, "held"])
        several = plan.chance(0.2, "islands")
        for _ in range(plan.pick([2, 2, 3]) if several else 1):
            add_island(plan, int(rng.integers(2, 7 if several else 8)), layout == "feeder")
        plan.core_buses, plan.core_branches = len(plan.truth), len(plan.branches)
        rounded = layout == "held" and "coupler" not in plan.traits
        if rounded and plan.chance(0.6, "round magnitudes"):
            plan.truth = [v * round(abs(v), 2) / abs(v) for v in plan.truth]
        if plan.chance(0.25, "twins"):
            add_twin(plan, phasors)
        elif plan.chance(0.06, "low bus"):
            add_low_bus(plan)
        if plan.chance(0.07, "tangent"):
            add_exact_link(plan, tangent=True)
        elif plan.chance(0.5 if "round magnitudes" in plan.traits else 0.02, "exact link"):
            add_exact_link(plan, tangent=False)
        if plan.chance(0.6 if "low bus" in plan.traits else 0.04, "idle buses"):
            many = plan.chance(0.02, "thousands of idle buses")
            add_idle_buses(plan, int(rng.integers(2001, 2600) if many else plan.decades(1.5, 2.1)))

        case = plan.case()
        network, truth = cs.load_network(case), np.array(plan.truth)
        zeros = []
        if layout != "held" and len(truth) == plan.core_buses and plan.chance(0.4):
            zeros = [i for i in range(len(truth)) if i not in plan.roots and plan.chance(0.3)]
        if zeros:
            plan.traits.add("zero injections")
            rows, truth[zeros] = network.ybus.toarray()[zeros], 0
            truth[zeros] = np.linalg.solve(rows[:, zeros], -rows @ truth)
        for _ in range(4):
            rows = _layout(plan, layout, phasors, zeros)
            meters, follows = (
                _read(plan, network, truth, rows + plan.meters),
                np.array(plan.follows),
            )
            if _determined(Grid(network, meters, truth, follows=follows)):
                meters = _as_fitted(_spoil(plan, meters, len(rows)))
                traits = layout, *sorted(plan.traits), *["phasors"] * phasors
                return Grid(network, meters, truth, traits, {}, follows, case)


def _redundant_grid(rng: np.random.Generator) -> Grid:
    """A small hard grid. Most have near twins, as a false bound shows only beside a rival."""
    phasors, twins = rng.random() < 0.4, rng.random() < 0.75
    while True:
        grid = _hard_grid(rng, phasors)
        if "idle buses" not in grid.traits and ("near twins" in grid.traits or not twins):
            break
    meters, truth, traits = add_redundant_group(rng, grid.network, grid.meters, grid.truth)
    if rng.random() < 0.6:
        meters, traits = add_fine_flow(rng, grid.network, meters, truth), ("fine flow", *traits)
    return replace(grid, meters=meters, truth=truth, traits=grid.traits + traits, point=truth)


def _ranges(rng: np.random.Generator, truth: np.ndarray) -> dict:
    """A user's ranges. Some are wide, and some cut the true state off."""
    options, u = {}, np.abs(truth)
    if rng.random() < 0.4:
        tight = float(u.min() + rng.normal(0, 0.01)), float(u.max() + rng.uniform(0.03, 0.05))
        ranges = [(0.8, 1.2), (0.8, 1.2), (0.9, 1.1), (0.5, 1.5), (0.2, 2.0), tuple(sorted(tight))]
        options["vm_range"] = ranges[rng.integers(len(ranges))]
    if rng.random() < (0.7 if options else 0.15):
        options["angle_range_degree"] = float(rng.choice([5, 20, 45, 45, 70, 90]))
    return options
