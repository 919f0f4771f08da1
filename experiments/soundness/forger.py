"""Forge proofs of states that are not optimal, by tuning multipliers to their miss of exact meters.

    python -m experiments.soundness.forger 500                  seeds 0 to 499 of each scheme
    python -m experiments.soundness.forger 500 --checker FILE   against another release's checker.py

Each scheme draws a small grid whose exact meters overlap and agree only nearly, a point, and a
rival state that costs far less and meets those meters as well. No proof of the point may pass.
"""

import argparse
import importlib.util
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np

from certsync import checker as our_checker

Record = dict[str, Any]
SIGMA = 0.01
HUB = 0
# A forger aims this many times as high as the point's objective, to outweigh any small charge.
OVERSHOOTS = 1.5, 1e3, 1e9


@dataclass
class Star:
    """A hub with spokes, and a last bus that hangs on the first spoke, away from the exact meters.

    The power sites are the hub's injection, its flows, and the flow out of the last bus.
    """

    admittance: np.ndarray  # of the spokes, then of the last bus's branch
    rival: np.ndarray
    point: np.ndarray
    meters: list[list] = field(default_factory=list)
    currents: list[list] = field(default_factory=list)

    @property
    def sites(self) -> list[list]:
        *spokes, last = self.admittance
        leaf, ends = len(self.point) - 1, list(enumerate(spokes, 1))
        rows = [(HUB, [(HUB, sum(spokes)), *((k, -y) for k, y in ends)])]
        rows += [(HUB, [(HUB, y), (k, -y)]) for k, y in ends]
        rows.append((leaf, [(leaf, last), (1, -last)]))
        return [[node, [[k, float(y.real), float(y.imag)] for k, y in row]] for node, row in rows]

    def power(self, site: int, voltage: np.ndarray) -> tuple[Fraction, Fraction]:
        """P and Q, without rounding."""
        node, terms = self.sites[site]
        v = [(Fraction(z.real), Fraction(z.imag)) for z in voltage]
        x = sum(v[k][0] * Fraction(g) - v[k][1] * Fraction(b) for k, g, b in terms)
        y = sum(v[k][0] * Fraction(b) + v[k][1] * Fraction(g) for k, g, b in terms)
        return v[node][0] * x + v[node][1] * y, v[node][1] * x - v[node][0] * y

    def imbalance(self, part: int) -> Fraction:
        """The hub's injection less its flows, per unit of |v|^2: the rounding of its admittance."""
        whole, *flows = (Fraction(terms[0][1 + part]) for _, terms in self.sites[:-1])
        return (whole - sum(flows)) * (1, -1)[part]

    def hints(self, level: float, diagonal: float = 1.0) -> Record:
        """Hints that give next to no bound, for a scheme to add to."""
        moduli = [[1.0, diagonal, 0.0, 0.0, 0.0] for _ in self.point]
        moduli += [[1.0, 0.0, 0.0, 0.0, 0.0] for _ in self.currents]
        powers = [[0.0] * 5 for _ in self.sites]
        rows = {"powers": powers, "moduli": moduli, "angles": [], "links": []}
        return {"level": level, "anchor": HUB} | rows

    def proof(self, voltage: np.ndarray, hints: Record | None) -> Record:
        island = {"power_sites": self.sites, "currents": self.currents, "meters": self.meters}
        island |= {"point": [[float(z.real), float(z.imag)] for z in voltage], "hints": hints}
        head = {"format": "certsync proof", "version": 1, "problem": "grid"}
        return head | {"vm_range": [0.5, 1.5], "islands": [island]}

    def objective(self, voltage: np.ndarray) -> float:
        return float(our_checker.check(self.proof(voltage, None)).objective)


def draw_star(rng: np.random.Generator) -> Star:
    """The point is the rival with its last bus turned, which only noisy meters see."""
    n = int(rng.integers(4, 8))
    admittance = 10 ** rng.uniform(0, 3, n - 1) / (rng.uniform(0, 0.5, n - 1) + 1j)
    rival = rng.uniform(0.9, 1.1, n) * np.exp(1j * rng.normal(0, 0.1, n))
    point = np.append(rival[:-1], rival[-1] * np.exp(1j * rng.uniform(0.5, 3)))
    star, leaf = Star(admittance, rival, point), n - 1
    for kind, value in zip("pq", star.power(leaf, rival), strict=True):
        star.meters.append([kind, leaf, float(value) + rng.normal(0, SIGMA), SIGMA])
    return star


def powers(rng: np.random.Generator) -> Iterator[tuple[Star, Record]]:
    """An exact injection, and exact flows that add up to nearly the same."""
    star, part = draw_star(rng), int(rng.integers(2))
    signs = [1] + [-1] * (len(star.sites) - 2)
    apart = rng.choice([-1, 0, 1]) * 10 ** rng.uniform(-16, -9.5)
    miss = Fraction(0)
    for site, sign in enumerate(signs):
        value = star.power(site, star.point)[part]
        reading = float(value) + apart * rng.random()
        star.meters.append(["pq"[part], site, reading, 0])
        miss += sign * (value - Fraction(reading))
    if rng.random() < 0.5:
        star.meters.append(["vm", HUB, abs(star.point[HUB]), 0])
    if not miss:
        return  # these readings agree to the last bit
    level = star.objective(star.point)
    for overshoot in OVERSHOOTS:
        hints, y = star.hints(level), float(overshoot * level / (2 * miss))
        for site, sign in enumerate(signs):
            hints["powers"][site][2 + part] = sign * y
        left = float(2 * y * star.imbalance(part))
        hints["moduli"][HUB][1] += 1e-12 * abs(left) - left
        yield star, hints


def admittances(rng: np.random.Generator) -> Iterator[tuple[Star, Record]]:
    """The point misses nothing: at its magnitude alone, two roundings cancel."""
    n, part, u = int(rng.integers(4, 8)), int(rng.integers(2)), rng.uniform(1.1, 1.4)
    star = Star(np.zeros(n - 1, dtype=complex), np.ones(n), np.full(n, u))
    while not star.imbalance(part):
        star.admittance = 10 ** rng.uniform(0, 3, n - 1) / (rng.uniform(0.1, 0.5, n - 1) + 1j)
    for site in range(n - 1):
        star.meters.append(["pq"[part], site, float(star.power(site, star.point)[part]), 0])
    star.meters.append(["vm", HUB, 1.0, SIGMA])
    hints, d = star.hints(star.objective(star.point), 1e-9), (u - 1) / u / SIGMA**2
    hints["moduli"][HUB] = [u, d, 0.5 * u / SIGMA**2, 0.0, 0.0]
    y = float(-d / (2 * star.imbalance(part)))
    for site in range(n - 1):
        hints["powers"][site][2 + part] = -y if site else y
    yield star, hints


def angles(rng: np.random.Generator) -> Iterator[tuple[Star, Record]]:
    """Two exact angles at one bus: pi and -pi, or any two that differ in the last digits."""
    star = draw_star(rng)
    first = float(np.angle(star.point[HUB]))
    second = first + 10 ** rng.uniform(-15.5, -14.1)
    apart = second - first
    if rng.random() < 0.3:
        turn = -np.exp(-1j * first)
        star.point, star.rival = star.point * turn, star.rival * turn
        first, second, apart = math.pi, -math.pi, 2 * math.sin(math.pi)
    star.meters += [["va", HUB, first, 0], ["va", HUB, second, 0]]
    star.meters.append(["vm", HUB, abs(star.point[HUB]), 0])
    level = star.objective(star.point)
    for overshoot in OVERSHOOTS:
        aim = overshoot * level
        for y, a in (0.0, 2 * aim / apart**2), (aim / apart, aim):  # by curvature, or by slope
            yield star, star.hints(level) | {"angles": [[y, a, 0.0], [-y, a, 0.0]]}


def magnitudes(rng: np.random.Generator) -> Iterator[tuple[Star, Record]]:
    """Exact P and Q, met to the last digit, and two exact moduli that leave them no room.

    Those are the voltages at both ends of the branch, or the voltage and the current at one.
    """
    star, of_current = draw_star(rng), rng.random() < 0.5
    if of_current:  # so that doubles can meet it as closely as the checker asks
        star.admittance[0] /= abs(star.admittance[0])
    y, (p, q) = star.admittance[0], map(float, star.power(1, star.point))
    off = rng.choice([-1, 1], 2) * rng.uniform(2e-15, 9e-15, 2)
    u = abs(star.point[HUB]) + off[0]
    star.meters += [["p", 1, p, 0], ["q", 1, q, 0], ["vm", HUB, u, 0]]
    # The square that the checker forms is |a v + b l|^2, for the other held phasor l.
    g, s = Fraction(p) / Fraction(u) ** 2, -Fraction(q) / Fraction(u) ** 2
    if of_current:
        star.currents.append(star.sites[1][1])
        other, held = len(star.point), abs(y * (star.point[HUB] - star.point[1])) + off[1]
        a2, b2 = g * g + s * s, Fraction(1)
    else:
        other, held = 1, abs(star.point[1]) + off[1]
        a2 = (Fraction(y.real) - g) ** 2 + (Fraction(y.imag) - s) ** 2
        b2 = Fraction(y.real) ** 2 + Fraction(y.imag) ** 2
    star.meters.append(["i" if of_current else "vm", other, held, 0])
    # |x + z|^2 >= (1 - t) |x|^2 + (1 - 1 / t) |z|^2, which is (|x| - |z|)^2 for t = |z| / |x|.
    x2, z2 = a2 * Fraction(u) ** 2, b2 * Fraction(held) ** 2
    t, level = our_checker.root(z2 / x2), star.objective(star.point)
    for overshoot in OVERSHOOTS:
        hints, weight = star.hints(level), float(overshoot * level / (x2 * (1 - t) ** 2))
        hints["powers"][1] = [p, q, 0.0, 0.0, weight]
        spare = 0.1 * overshoot * level  # outweighs the rounding of these two
        hints["moduli"][HUB][1] += float(weight * a2 * (t - 1)) + spare
        hints["moduli"][other][1] += float(weight * b2 * (1 / t - 1))
        yield star, hints


Scheme = Callable[[np.random.Generator], Iterator[tuple[Star, Record]]]
SCHEMES: dict[str, Scheme] = {
    scheme.__name__: scheme for scheme in (powers, admittances, angles, magnitudes)
}


def succeeds(scheme: str, seed: int, checker: ModuleType = our_checker) -> bool:
    """Whether this checker accepts a bound far above the rival's objective."""
    for star, hints in SCHEMES[scheme](np.random.default_rng(seed)):
        verdict = checker.check(star.proof(star.point, hints))
        if not verdict.fault and verdict.lower_bound > star.objective(star.rival) + 1:
            return True
    return False


def _load(path: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location("other_checker", path)
    if spec is None or spec.loader is None:
        raise SystemExit(f"{path} is not a Python file")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", type=int)
    parser.add_argument("--checker", type=_load, default=our_checker, metavar="FILE")
    args = parser.parse_args()
    print("| Scheme | Draws | False proofs accepted |\n|---|---:|---:|")
    total = 0
    for scheme in SCHEMES:
        count = sum(succeeds(scheme, seed, args.checker) for seed in range(args.seeds))
        print(f"| {scheme} | {args.seeds} | {count} |", flush=True)
        total += count
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main())
