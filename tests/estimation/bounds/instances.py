"""Random problems with all six kinds, expanded about a state that is not stationary."""

from dataclasses import replace

import numpy as np

import certsync as cs
from certsync.estimation.bounds.expansion import expand
from certsync.estimation.bounds.region import region
from certsync.estimation.problem.exact_meters import allowed_miss
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import pose
from experiments.soundness.grids import random_case
from experiments.soundness.model import objective
from tests.estimation.bounds.derivation import Derivation
from tests.estimation.metering import IA, IM, VA, VM, P, Q, every_meter, read

SPAN = 0.8, 1.2
SPREADS = 1e-8, 1e-3, 0.02, 0.1, 0.5, 3


class Instance:
    """Meters are missing, duplicated, exact, or, if `signed`, read a current below zero.

    A `stiff` one also has tiny sigmas and magnitudes at a limit, where the expansion gives a little
    away. With `paid`, every modulus has a good meter of its own.
    """

    def __init__(self, seed, kinds=(VM, P, Q, VA, IM, IA), *, stiff=False, paid=False, signed=True):
        self.rng = rng = np.random.default_rng([12, seed])
        case = random_case(rng)
        case["branch"][:, 2:4] *= rng.choice([1, 1, 30])  # weak branches get a raised floor
        self.network = network = cs.load_network(case)
        n = network.n_nodes
        self.v0 = rng.uniform(0.85, 1.15, n) * np.exp(1j * (3 + rng.normal(0, 0.2, n)))

        kind, site = every_meter(network, kinds)
        paired = rng.random(network.n_sites) < 0.6
        share = np.choose(kind, [0.6, 0.9, 0.9, 0.3, 0.15, 0.1])
        keep = (rng.random(len(kind)) < share) & (paired[site] | ~np.isin(kind, (P, Q)))
        if paid:
            keep |= (kind == VM) | ((kind == IM) & np.isin(site, site[keep & (kind == IA)]))
        rows = np.flatnonzero(keep | (np.arange(len(kind)) == 0))
        rows = np.append(rows, rng.choice(rows, 3))
        kind, site, count = kind[rows], site[rows], len(rows)
        sigma = 10 ** rng.uniform(-2.5, -1, count) * np.where(kind == VM, 0.1, 1)
        if stiff:
            tiny = (rng.random(count) < 0.12) & ~np.isin(kind, (IM, IA))
            sigma[tiny] = 10 ** rng.uniform(-7, -5, tiny.sum())
        value = read(network, kind, site, self.v0) + sigma * rng.normal(0, 2, count)
        value = np.where(np.isin(kind, (VA, IA)), np.angle(np.exp(1j * value)), value)
        value[kind == IM] = np.abs(value[kind == IM])
        if signed and not paid:
            negative = (kind == IM) & (rng.random(count) < 0.15)
            value[negative] = -sigma[negative]
        sigma[(rng.random(count) < 0.12) & ~np.isin(kind, (IM, IA))] = 0
        self._columns = kind, site, value, sigma
        self.held, self.aligned = (
            np.isin(np.arange(n), site[(kind == k) & (sigma == 0)]) for k in (VM, VA)
        )
        self.stiff = stiff
        self._at_limit = stiff & (rng.random(n) < 0.2)

    def state(self, spread, widest=np.inf):
        """A state in `SPAN`, often on its edge, and its real angles from those of `v0`.

        Across branches those are at most `widest`.
        """
        rng, network, u0 = self.rng, self.network, np.abs(self.v0)
        u = np.clip(u0 + spread * rng.normal(size=len(u0)) * rng.choice([0, 1, 1]), *SPAN)
        theta = spread * (rng.normal() + rng.normal(size=len(u0))) * ~self.aligned
        across = np.abs(theta[network.from_node] - theta[network.to_node]).max()
        theta *= min(1, widest / (across + 1e-300))
        return self.v0 * np.where(self.held, 1, u / u0) * np.exp(1j * theta), theta

    def meet(self, v, angle_range=None, miss=0.0):
        """Make the exact meters read `v`, and expand. The region is the least that holds `v`.

        The exact powers and angles read `miss` too much.
        """
        kind, site, value, sigma = self._columns
        value = np.where(sigma > 0, value, read(self.network, kind, site, v) + miss * (kind != VM))
        self.meters = cs.Measurements(kind, site, value, sigma)
        self.problem = problem = pose(self.network, self.meters)
        scale = problem.constrained * 100.0 + self.stiff * problem.capped * 1e5
        self.solution = replace(
            evaluate(problem, self.v0),
            multipliers=scale * self.rng.normal(size=len(scale)),
            at_limit=self._at_limit,
        )
        self._allowed_miss = allowed_miss(problem, v) / 2
        self.expansion = self.expand()
        self.objective = objective(self.network, self.meters, v)
        self.region = region(problem, self.objective, SPAN, angle_range)

    def expand(self, rigorous=False):
        """Its bound covers `v` and little more, though `v0` is far from the exact meters."""
        expansion = expand(self.problem, self.solution, rigorous=rigorous)
        return replace(expansion, allowed_miss=self._allowed_miss)

    @property
    def derivation(self):
        return Derivation(self.meters, self.solution, self.expansion, self.region)

    def scatter(self, multipliers):
        return multipliers * 10 ** self.rng.uniform(-2, 1, len(multipliers))

    def phasors(self, v):
        """The node voltages, then the metered currents."""
        return np.append(v, (self.network.site_admittance @ v)[self.problem.indexing.current_sites])


def value_of(slack, z):
    """The quadratic at z, and an allowance for the rounding in it."""
    size = 1e15 * slack.form.rounding @ np.abs(z) ** 2 + abs(slack.offset)
    return slack.offset + np.vdot(z, slack.form.apply(z)).real, 1e-13 * size


def excess(matrix, reference):
    """The most by which a form exceeds another, against the size of their rows."""
    size = np.sqrt(np.abs(reference).sum(axis=1) + 1e-9 * np.abs(reference).max() + 1e-100)
    return np.linalg.eigvalsh((matrix - reference) / np.outer(size, size)).max()
