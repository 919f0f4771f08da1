"""Check a certsync proof, with the standard library alone:  python checker.py PROOF

F(v) sums ((prediction - reading) / sigma)^2. It is to be minimised over the node voltages v that
meet the meters of sigma 0, within any stated range of |v|. Those meters may agree only nearly, so
the states may miss them by a little more than the proof's point does; see `Island.measure`. On each
island `Relaxation` puts a signed sum of squares under F, and `last_pivot` bounds that sum. Whatever
the file's *hints* are, the bound is true. Arithmetic is exact, or rounded to the safe side. See
certsync's docs/guides/proofs.md.
"""

import heapq
import json
import math
import os
import sys
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from itertools import zip_longest
from typing import Any, NamedTuple

MOST_BYTES, MOST_PRODUCTS, MOST_BITS = 2**27, 2 * 10**8, 2000  # limits on the effort
TOO_LARGE = "it is too large to check"
NOT_JSON = "it is damaged, cut short, or not a proof in JSON"
ZERO, ONE, INF = Fraction(0), Fraction(1), math.inf  # INF is compared, but never computed with
TINY = ONE / 2**120  # more than the relative error of `root`, and the error of `turn`
GROUND = -1  # a variable that is always 1; those from 0 up are the node voltages, then others
Form = list[tuple[int, Fraction, Fraction]]  # the sum of variable (re + j im); + adds two forms
# A caller's own tolerance for an island, from its objective, its rounding and our tolerance
Rule = Callable[[Fraction, Fraction, Fraction], Fraction]


class Unreadable(Exception):
    """The file is not a proof that this program can read."""


class NoBound(Exception):
    """The hints lead to no bound but 0."""


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise Unreadable(fault)


def times(form: Form, a: Fraction, b: Fraction = ZERO) -> Form:
    """The form, multiplied by a + jb."""
    return [(variable, a * re - b * im, a * im + b * re) for variable, re, im in form]


def down(x: Fraction) -> Fraction:
    """x rounded down to about 128 bits, which keeps long sums short."""
    unit = Fraction(2) ** (x.numerator.bit_length() - x.denominator.bit_length() - 128)
    return x // unit * unit


def root(x: Fraction) -> Fraction:
    """The square root, rounded up."""
    scaled = math.isqrt(x.numerator * x.denominator << 256)
    return -down(-Fraction(scaled + 1, x.denominator << 128)) if x else ZERO


def turn(angle: Fraction) -> tuple[Fraction, Fraction]:
    """The exact cosine and sine of an angle within TINY of this one, which lies in [-8, 8]."""
    term, sums = 1 << 140, [0, 0, 0, 0]
    for k in range(60):  # the series of exp(j angle / 2), off by less than 2^13 in 2^140
        sums[k % 4] += term
        term = term * angle.numerator // (2 * angle.denominator * (k + 1))
    c, s = sums[0] - sums[2], sums[1] - sums[3]
    return Fraction(c * c - s * s, c * c + s * s), Fraction(2 * c * s, c * c + s * s)


def angle_between(x: Fraction, y: Fraction, angle: Fraction) -> Fraction:
    """At least the distance around the circle from the argument of x + jy to this angle."""
    guess = Fraction(math.remainder(math.atan2(y, x) - angle, math.tau))  # may be wrong
    c, s = turn(angle + guess)
    along, across = x * c + y * s, y * c - x * s
    return abs(guess) + abs(across / along) + TINY if along > 0 else Fraction(4)


def may_be_proof(text: bytes) -> bool:
    """A look at a large file, since parsing junk takes gigabytes. A proof is rows of numbers."""
    bare = text.translate(None, b"\0 \t\r\n")  # the same for UTF-8, -16 and -32
    marks = b'"format":"certsyncproof"', b'"islands":[{', b'"meters":[', b'"point":[['
    if not (bare.endswith(b"}") and all(mark in bare for mark in marks)):
        return False
    lists, others = bare.count(b"["), bare.count(b"{") + bare.count(b'"') // 2
    if lists + others > len(bare) / 4.5 or others > 4 * lists or lists != bare.count(b"]"):
        return False
    spare = 2**21  # the list of the buses left out is the one long row
    return len(bare) < 200 * lists + 10 * spare and bare.count(b",") < 8 * lists + spare


def load(path: str) -> Any:
    try:
        with open(path, "rb") as file:
            text = file.read(MOST_BYTES + 1)
        require(len(text) <= MOST_BYTES, f"it is larger than {MOST_BYTES >> 20} MiB")
        require(len(text) < 2**20 or may_be_proof(text), NOT_JSON)
        return json.loads(text)
    except OSError as error:
        raise Unreadable(error.strerror) from None
    except (ValueError, RecursionError, MemoryError) as error:
        where = f" (line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
        raise Unreadable(NOT_JSON + where) from None


def field(record: Any, key: str, shape: Any = None) -> Any:
    """A value of this shape: `float`, one of a range or set, a [list] of any length, or a tuple."""

    def read(x: Any, shape: Any) -> Any:
        if shape is float and (type(x) is int or isinstance(x, float)) and abs(x) < 1e140:
            return Fraction(x)
        if shape is None or ((type(x), type(shape)) in ((int, range), (str, set)) and x in shape):
            return x
        if type(x) is list and type(shape) is list:
            return [read(item, shape[0]) for item in x]
        if type(x) is list and type(shape) is tuple and len(x) == len(shape):
            return tuple(map(read, x, shape))
        raise Unreadable(f"'{key}' has a wrong length, or a value that it may not have")

    require(type(record) is dict and key in record, f"'{key}' is missing")
    return read(record[key], shape)


class Quantity:
    """A real h within [low, high], such as a power. Its meters cost at least a h^2 - 2 b h + c."""

    a = b = c = ZERO
    exact: Any = None  # what an exact meter reads
    low: Any = -INF
    high: Any = INF

    def add_meter(self, reading: Fraction, sigma: Fraction, slack: Fraction) -> None:
        if sigma:
            w = down(1 / sigma**2)
            self.a, self.b, self.c = self.a + w, self.b + w * reading, self.c + w * reading**2
        else:
            require(self.exact in (None, reading), "two exact meters disagree")
            self.exact, self.low, self.high = reading, reading - slack, reading + slack

    def least(self, a: Fraction, b: Fraction, c: Fraction, up_to: Any = INF) -> Fraction:
        """The least by which the cost exceeds a h^2 - 2 b h + c."""
        a, b, c, high = self.a - a, self.b - b, self.c - c, min(self.high, up_to)
        places = [min(max(b / a, self.low), high)] if a > 0 else [self.low, high]
        if any(abs(h) == INF for h in places) and (a or b):
            raise NoBound("a hint asks more of a meter than it gives")
        return down(min(a * h * h - 2 * b * h + c for h in places) if a or b else c)

    def excess(self, a: Fraction, b: Fraction, c: Fraction, h: Fraction) -> Fraction:
        """By how much it does so at this h."""
        return down((self.a - a) * h * h - 2 * (self.b - b) * h + self.c - c)

    def constant(self) -> Fraction:
        """The part of the cost that no state changes."""
        h = self.b / (self.a or ONE) if self.exact is None else self.exact
        return down(self.a * h * h - 2 * self.b * h + self.c)


class Island:
    """A site is a node and a current. Phasors are the node voltages, then the metered currents."""

    def __init__(self, data: Any, phases: bool, span: Any = (ZERO, INF)) -> None:
        self.point = field(data, "point", [(float, float)])
        self.n = n = len(self.point)
        form, kinds = [(range(n), float, float)], {"p", "q", "vm", "va", "i", "ia"}
        self.sites = field(data, "power_sites", [(range(n), form)])
        self.phasors = [[(b, ONE, ZERO)] for b in range(n)] + field(data, "currents", [form])
        self.meters = field(data, "meters", () if phases else [(kinds, range(2**31), float, float)])
        weights = [1 / sigma**2 for *_, sigma in self.meters if sigma]
        limit = max(ONE * 10**6, min((w for w in weights if w > ONE / 10**6), default=ZERO))
        self.lone_rows = ZERO  # what the rows of one entry cost, less a margin for rounding
        if phases:  # |Cx|^2 on unit phasors: each row of C is a current that reads 0
            self.meters = [("vm", b, ONE, ZERO) for b in range(n)]
            self.meters += [("i", k, ZERO, ONE) for k in range(n, len(self.phasors))]
            rows = [[a * a + b * b for _, a, b in row if a or b] for row in self.phasors[n:]]
            weights = [w for row in rows for w in row]
            limit, lone = min(weights, default=ZERO), sum(row[0] for row in rows if len(row) == 1)
            self.lone_rows = max(lone * (1 - ONE / 10**9) - limit / 10**4, ZERO)
        self.exact_fit = sum((down(min(w, limit)) for w in weights), ZERO) / 10**16
        self.p, self.q = [Quantity() for _ in self.sites], [Quantity() for _ in self.sites]
        self.moduli = [Quantity() for _ in self.phasors]
        self.magnitudes = [root(a * a + b * b) for a, b in self.point]
        self.highest = max([ONE, *self.magnitudes])
        wanted = {k: min(max(u, span[0]), span[1]) for k, u in enumerate(self.magnitudes)}
        wanted |= {k: u for kind, k, u, sigma in self.meters if kind == "vm" and not sigma}
        self.repair = max((abs(wanted[k] - u) for k, u in enumerate(self.magnitudes)), default=ZERO)
        self.phasor_values = [self.at_point(form) for form in self.phasors]
        self.site_currents = [self.at_point(form) for _, form in self.sites]
        self.angles: list[tuple] = []  # place, reading, sigma and slack
        self.misses: list[tuple] = []  # sigma, error, size and the error allowed if sigma is 0
        for kind, at, reading, sigma in self.meters:
            quantities = {"p": self.p, "q": self.q}.get(kind, self.moduli)
            placed = at < len(quantities) and (kind in ("p", "q") or (kind[0] == "v") == (at < n))
            require(placed and sigma >= 0, "a meter has no such place, or a negative sigma")
            require(kind not in ("va", "ia") or abs(reading) <= 4, "an angle is beyond half a turn")
            require(kind not in ("vm", "i") or sigma or reading > 0, "a magnitude is held at zero")
            error, size, allowed, slack = self.measure(kind, at, reading, sigma)
            self.misses.append((sigma, error, size, allowed))
            if kind in ("va", "ia"):
                self.angles.append((at, reading, sigma, slack))
            else:
                quantities[at].add_meter(reading, sigma, slack)

    def at_point(self, form: Form) -> tuple[Fraction, Fraction, Fraction]:
        """The real and the imaginary part of the form's value, and the size of its coefficients."""
        x = y = size = ZERO
        for node, re, im in form:
            a, b = self.point[node]
            x, y, size = x + a * re - b * im, y + a * im + b * re, size + abs(re) + abs(im)
        return x, y, size

    def power(self, site: int) -> tuple[Fraction, Fraction]:
        """The point's P and Q: the parts of its voltage times the conjugate of its current."""
        (a, b), (x, y, _) = self.point[self.sites[site][0]], self.site_currents[site]
        return a * x + b * y, b * x - a * y

    def measure(self, kind: str, at: int, reading: Fraction, sigma: Fraction) -> tuple:
        """The point's error at a meter and the meter's size; then, if it is exact, the error that
        the point may have, and the *slack*: the error that the states under the bound may have.

        The point is among those states once it is moved, by at most `repair`, to its held
        magnitudes and into the range. A further 1e-15 of the size is for rounded admittances.
        """
        x, y, size = (self.site_currents if kind in ("p", "q") else self.phasor_values)[at]
        if kind in ("p", "q"):
            error = abs(self.power(at)["pq".index(kind)] - reading)
        elif kind in ("vm", "i"):
            error = abs((modulus := root(x * x + y * y)) - reading) + TINY * modulus
        else:
            error = angle_between(x, y, reading)
        allowed = ONE / 10**14
        if sigma or kind == "vm":
            return error, size, allowed, ZERO
        least = size * (3 * self.repair + self.highest / 10**15)  # as a change in x + jy
        if kind in ("p", "q"):  # at a tiny voltage any current makes a tiny power
            voltage = self.magnitudes[self.sites[at][0]]
            allowed = max(ONE / 10**9, size / 10**13) * min(ONE, 2 * voltage)
            least *= self.highest
        elif kind in ("va", "ia"):
            least /= root(x * x + y * y) or ONE
        return error, size, allowed, -down(-2 * error - least)

    def evaluate(self, low: Fraction, high: Any, rule: Rule | None = None) -> tuple:
        """F at the point, rounded up, and then the other fields of a `Verdict`."""
        objective, rounding, miss, fault = ZERO, ZERO, ZERO, None
        for sigma, error, size, allowed in self.misses:
            if sigma:  # `rounding` is what it can cost to hold a point in doubles
                objective -= down(-((error / sigma) ** 2))
                rounding += down(size / 2**49 * (2 * error + size / 2**51) / sigma**2)
            else:
                miss = max(miss, error)
                fault = fault if error <= allowed else "the point misses an exact meter"
        margin = 1 + ONE / 10**14
        if not (fault or all(low <= u * margin and u / margin <= high for u in self.magnitudes)):
            fault = "the point lies outside the range of magnitudes"
        if not all(self.magnitudes):
            fault = "the point has a voltage of 0"
        constant = self.lone_rows + sum(each.constant() for each in self.p + self.q + self.moduli)
        tolerance = max((objective - constant) / 10**4, self.exact_fit, min(rounding, ONE / 10**4))
        tolerance = rule(objective, rounding, tolerance) if rule else tolerance
        return objective, down(tolerance), miss, fault

    def confine(self, level: Fraction, span: Any) -> None:
        """No modulus costs more than the level, and exact zero powers leave a tiny current."""
        for k, u in enumerate(self.moduli):
            if u.exact is None:
                u.low, u.high = span if k < self.n else (ZERO, INF)
            u.low = max(u.low, ZERO)
            if u.exact is None and u.a:
                mean, radius = u.b / u.a, root(level / u.a)
                u.low, u.high = max(u.low, down(mean - radius)), min(u.high, -down(-mean - radius))
        most = {}
        for (node, current), p, q in zip(self.sites, self.p, self.q, strict=True):
            if p.exact == q.exact == 0 < self.moduli[node].low:
                limit = (p.high + q.high) / self.moduli[node].low
                most[tuple(current)] = most[tuple(times(current, -ONE))] = limit
        for form, u in zip(self.phasors[self.n :], self.moduli[self.n :], strict=True):
            u.high = min(u.high, most.get(tuple(form), INF))


class Relaxation:
    """F >= constant + sum of weight |form|^2, at each state in the region with F <= level.

    For a phasor l and a hint u0 > 0, the variable rho is |l| / u0 - 1. For a node's voltage v, the
    variable xi is v - u0^2 / conj(v). Where |l| is held, u0 is that value and both are 0.
    """

    def __init__(self, island: Island, hints: Any, span: Any) -> None:
        self.island, n, count = island, island.n, len(island.phasors)
        powers = field(hints, "powers", ((float,) * 5,) * len(island.sites))
        moduli = field(hints, "moduli", ((float,) * 5,) * count)
        angles = field(hints, "angles", ((float,) * 3,) * len(island.angles))
        links = field(hints, "links", [(range(count), range(count), float, float)])
        self.level, anchor = abs(field(hints, "level", float)), field(hints, "anchor", range(n))
        used = [meter[0] for meter in island.angles] + [k for link in links for k in link[:2]]
        require(sum(len(island.phasors[k]) ** 2 for k in used) <= MOST_PRODUCTS, TOO_LARGE)
        island.confine(self.level, span)
        self.anchor = GROUND if angles else anchor
        self.low, self.high = [m.low for m in island.moduli], [m.high for m in island.moduli]
        held = [0 < m.low == m.high for m in island.moduli]
        self.u0 = [self.low[k] if held[k] else moduli[k][0] for k in range(count)]
        require(min(self.u0) > 0, "a modulus is not positive")
        self.xi = [[] if held[k] else [(n + k, ONE, ZERO)] for k in range(n)]
        self.rho = [[] if held[k] else [(2 * n + k, ONE, ZERO)] for k in range(count)]
        self.floor = [max(low, moduli[k][3]) if low else ZERO for k, low in enumerate(self.low)]
        self.constant, self.debt = ZERO, [ZERO] * count  # per modulus, for its raised floor
        self.charge = ZERO  # what the slack of the exact meters takes off the sum, at the point
        self.squares: list[tuple[Fraction, Form]] = []
        for k, (p0, q0, yp, yq, weight) in enumerate(powers):
            self.add_power(k, p0, q0, yp, yq, abs(weight))
        for k, (_, d, weight, _, price) in enumerate(moduli):
            self.add_modulus(k, d, weight, abs(price))
        for k, (meter, (y, a, price)) in enumerate(zip(island.angles, angles, strict=True)):
            self.add_angle(meter, 2 * n + count + k, y, a, price)
        for i, j, angle, weight in links:  # (rho_i - rho_j)^2 <= |r_i - r_j|^2, however r is turned
            require(abs(angle) <= 8, "a link's angle is not within a turn")
            ratios = times(island.phasors[i], -1 / self.u0[i]) + self.ratio(j, angle)
            difference = self.rho[i] + times(self.rho[j], -ONE)
            self.squares += [(abs(weight), difference), (-abs(weight), ratios)]

    def ratio(self, k: int, angle: Fraction) -> Form:
        """r = l exp(-j angle) / u0, so that |r| = 1 + rho."""
        return times(self.island.phasors[k], *(part / self.u0[k] for part in turn(-angle)))

    def add_power(self, k: int, p0: Any, q0: Any, yp: Any, yq: Any, weight: Fraction) -> None:
        """The meters of s = v conj(I) cost a constant + 2 Re(conj(y) s) + weight |s - s0|^2."""
        node, current = self.island.sites[k]
        low, floor, square = self.low[node], self.floor[node], self.u0[node] ** 2
        for i, (part, s0, y) in enumerate(((self.island.p[k], p0, yp), (self.island.q[k], q0, yq))):
            parabola = weight, weight * s0 - y, weight * s0**2
            self.constant += (least := part.least(*parabola))
            if part.exact is not None:
                self.charge += part.excess(*parabola, self.island.power(k)[i]) - least
        for sign in (ONE, -ONE):  # 4 Re(conj(y) s) = |I + conj(y) v|^2 - |I - conj(y) v|^2
            self.squares.append((sign / 2, [*current, (node, sign * yp, -sign * yq)]))
        # |s - s0| = |v| |f|, where f = I - conj(s0 / v) = I + conj(s0) (xi - v) / u0^2
        extra = [*self.xi[node], (node, -ONE, ZERO)] if p0 or q0 else []
        self.squares.append((weight * floor**2, current + times(extra, p0 / square, -q0 / square)))
        if floor > low:  # too much by (floor^2 - |v|^2) weight |f|^2, which add_modulus repays
            if any(self.high[j] == INF for j, _, _ in current):
                raise NoBound("a floor is raised beside a magnitude that has no limit")
            most = sum(root(re**2 + im**2) * self.high[j] for j, re, im in current)
            self.debt[node] -= down(-weight * (most + root(p0**2 + q0**2) / low) ** 2)

    def add_modulus(self, k: int, d: Fraction, weight: Fraction, price: Fraction) -> None:
        """The meters of u = |l| cost a constant + d u^2 + weight rho^2. Part of that buys xi."""
        modulus, u0, low, floor = self.island.moduli[k], self.u0[k], self.low[k], self.floor[k]
        a, b, debt = d + weight / u0**2, weight / u0, self.debt[k]
        below_floor = modulus.least(a - debt, b, weight + debt * floor**2, up_to=floor)
        self.constant += min(modulus.least(a, b, weight), below_floor)
        self.squares += [(d, self.island.phasors[k]), (weight, self.rho[k])]
        if k < self.island.n and low:  # |xi| = |rho| u0 (1 + u0 / u)
            self.squares += [(price / (u0 + u0**2 / low) ** 2, self.xi[k]), (-price, self.rho[k])]

    def add_angle(self, meter: tuple, new: int, y: Fraction, a: Fraction, price: Fraction) -> None:
        """For a residual x = x0 + t:  w x^2 >= w x0^2 + 2 y sin(t) + 2 a (1 - cos(t))."""
        (at, reading, sigma, slack), x0, w = meter, ZERO, ZERO
        require(a > 0, "an angle's weight is not positive")
        if not sigma:  # |t| <= slack, and any y and a will do at this price
            self.constant -= (most := -down(-2 * abs(y) * slack - a * slack**2))
            re, im, _ = self.island.at_point(times(self.island.phasors[at], *turn(-reading)))
            t = im / (re or ONE)  # the point's own
            self.charge += most - down(2 * y * t + a * t * t)
        else:
            w = down(1 / sigma**2)
            x0 = max(-ONE * 3 / 2, min(down(y / w), ONE * 3 / 2))
            y, a = w * x0, min(a, w * (1 - 2 * x0**2 / 5))  # a <= w x0 cot(x0), as |x0| <= 1.5
        self.constant += down(w * x0**2 - TINY * (7 * w + 2 * abs(y) + a))  # for turn's error
        # With r = |r| exp(jt) and a new variable zeta = r - exp(jt), so that |zeta| = |rho|, the
        # terms in t are  2 y Im(r) + a |r - 1 - (1 + j y / a) zeta|^2 - (y^2 / a) rho^2.
        r, zeta = self.ratio(at, reading + x0), [(new, ONE, ZERO)] if self.rho[at] else []
        for sign in (ONE, -ONE):  # 4 Im(r) = |r + j|^2 - |r - j|^2
            self.squares.append((sign * y / 2, [*r, (GROUND, ZERO, sign)]))
        rest = [(GROUND, -ONE, ZERO), *times(zeta, -ONE, -y / a)]
        self.squares += [(a, r + rest), (price, zeta), (-price - y * y / a, self.rho[at])]

    def least(self, unit: Fraction) -> Fraction:
        """At most the constant plus the sum of squares, anywhere in the region."""
        pivot = last_pivot([square for square in self.squares if all(square)], self.anchor, unit)
        limits = self.high if pivot < 0 else self.low
        if (worst := ONE if self.anchor == GROUND else limits[self.anchor]) == INF:
            raise NoBound("the magnitude of its anchor has no limit")
        return self.constant + down(pivot * worst**2)


def elimination_order(forms: list[Form], last: int) -> list[int]:
    """Fewest neighbours first. Any order is valid; this one is fast, and shows the work ahead."""
    work = sum(len(form) ** 2 for form in forms) // 2
    require(work <= MOST_PRODUCTS, TOO_LARGE)
    near: dict[int, set] = {}
    for variables in ({z for z, _, _ in form} for form in forms):
        for z in variables:
            near.setdefault(z, set()).update(variables)
    order, queue = [], sorted((len(near[z]), z) for z in near)
    while queue:
        count, z = heapq.heappop(queue)
        if z != last and z in near and count == len(near[z]):
            work += count**2 // 2
            require(work + count**3 // 6 <= MOST_PRODUCTS, TOO_LARGE)
            order.append(z)
            for other in (others := near.pop(z) - {z}):
                near[other] |= others
                near[other].remove(z)
                heapq.heappush(queue, (len(near[other]), other))
    return [*order, last]


def last_pivot(squares: list[tuple[Fraction, Form]], anchor: int, unit: Fraction) -> Fraction:
    """A p such that the sum of weight |form|^2 is at least p |anchor|^2, whatever the variables.
    Throughout, the sum is at least z* M z for a Hermitian M, held in whole multiples of `unit`."""
    rank = {z: k for k, z in enumerate(elimination_order([form for _, form in squares], anchor))}
    diagonal = [0] * len(rank)
    upper: list[dict[int, tuple[int, int]]] = [{} for _ in rank]

    def add_square(top: int, bottom: int, terms: dict[int, tuple[int, int]]) -> None:
        """Add top / bottom |sum of (a + jb) z_i|^2. Rounding moves an entry by less than 2, and
        taking 2 from the diagonal in its row and in its column makes up for that."""
        entries = sorted(terms.items())
        for place, (i, (a, b)) in enumerate(entries):
            row, ta, tb = upper[i], top * a, top * b
            diagonal[i] += (ta * a + tb * b) // bottom - 2 * (len(entries) - 1)
            for j, (c, d) in entries[place + 1 :]:
                re, im = row.get(j, (0, 0))
                row[j] = re + (ta * c + tb * d) // bottom, im + (ta * d - tb * c) // bottom

    for weight, form in squares:
        common = math.lcm(*(part.denominator for term in form for part in term[1:]))
        terms: dict[int, tuple[int, int]] = {}
        for z, re, im in form:
            a, b = terms.get(rank[z], (0, 0))
            terms[rank[z]] = a + int(re * common), b + int(im * common)
        add_square(*(weight / (unit * common**2)).as_integer_ratio(), terms)
    for k in range(len(rank) - 1):  # p |z|^2 + 2 Re(conj(z) f) >= -|f|^2 / p,  if p > 0
        if diagonal[k] <= 0 or any(abs(x) >> MOST_BITS for z in upper[k].values() for x in z):
            raise NoBound("its matrix is not shown to be positive definite")
        add_square(-1, diagonal[k], upper[k])
        upper[k].clear()
    return diagonal[-1] * unit


class Verdict(NamedTuple):
    lower_bound: Fraction
    objective: Fraction
    tolerance: Fraction
    miss: Fraction  # of the exact meters
    fault: str | None  # None if the proof is accepted


def check_island(data: Any, phases: bool, low: Fraction, high: Any, rule: Rule | None) -> Verdict:
    island, bound, cause = Island(data, phases, (low, high)), ZERO, ""
    objective, tolerance, miss, fault = island.evaluate(low, high, rule)
    try:
        if (hints := field(data, "hints")) is not None:
            relaxation = Relaxation(island, hints, (low, high))
            least, level = relaxation.least((tolerance or ONE) / 2**160), relaxation.level
            bound, charge = max(min(least, level), ZERO), relaxation.charge
            # Hints can make the charge anything, so it may excuse only the gap that it opens.
            if objective - min(least + charge, level) <= tolerance:
                room = min(2 * charge, ONE / 10**4, island.exact_fit * 10**8)
                tolerance = max(tolerance, down(room))
    except NoBound as error:
        cause = f", as {error}"
    if not fault and abs(objective - bound) > tolerance:
        fault = f"the bound does not meet the point's objective{cause}"
    return Verdict(bound, objective, tolerance, miss, fault)


def heading(proof: Any) -> tuple[bool, Fraction, Any]:
    """Whether the proof is about a bare matrix, and its range of magnitudes."""
    require(field(proof, "format") == "certsync proof", "it is not a certsync proof")
    require(
        field(proof, "version") in (1, 2), "its version is not 1 or 2, which this checker reads"
    )
    phases = field(proof, "problem", {"grid", "phases"}) == "phases"
    ranged = field(proof, "vm_range") is not None
    low, high = field(proof, "vm_range", (float, float)) if ranged else (ZERO, INF)
    require(0 <= low < high, "'vm_range' is not a range of magnitudes")
    require(field(proof, "islands", [None]), "it has no islands")
    left_out_buses(proof)
    return phases, low, high


def left_out_buses(proof: Any) -> list:
    """Since version 2, a proof may be about part of a grid. Only the meters can tell if rightly."""
    return field(field(proof, "changes"), "left_out_buses", [None]) if proof["version"] > 1 else []


def check(proof: Any, rules: Sequence[Rule] = ()) -> Verdict:
    """Each island must pass by itself, and those of a grid may have a gap of 1 in all."""
    phases, low, high = heading(proof)
    islands = zip_longest(proof["islands"], rules)
    parts = [check_island(data, phases, low, high, rule) for data, rule in islands]
    bounds, objectives, tolerances, misses, faults = zip(*parts, strict=True)
    tolerance = sum(tolerances, ZERO) if phases else min(sum(tolerances, ZERO), ONE)
    gaps = sum(abs(part.objective - part.lower_bound) for part in parts)
    fault = next(filter(None, faults), "the gap exceeds 1" if gaps > tolerance else None)
    return Verdict(sum(bounds, ZERO), sum(objectives, ZERO), tolerance, max(misses), fault)


def describe(proof: Any, verdict: Verdict) -> list[str]:
    def digits(x: Fraction, count: int, rounding: str = ROUND_CEILING) -> str:
        return f"{Context(count, rounding).divide(x.numerator, x.denominator):g}"

    (bound, objective, tolerance, miss, fault), span = verdict, proof["vm_range"]
    region = f"only magnitudes from {span[0]} to {span[1]} per unit" if span else "all magnitudes"
    region = "unit phasors" if proof["problem"] == "phases" else f"{region}, the exact meters met"
    claim = f"the point is {'optimal in the region' if span else 'globally optimal'}, up to the gap"
    if count := len(left_out_buses(proof)):
        claim += f", on a part of the grid that leaves out {count} of its buses"
    return [
        f"Rejected: {fault}." if fault else f"Accepted: {claim}.",
        f"  lower bound  {digits(bound, 16, ROUND_FLOOR)}",
        f"  objective    {digits(objective, 16)}",
        f"  gap          {digits(objective - bound, 3)} (tolerance {digits(tolerance, 3)})",
        f"  region       all angles, {region}",
        f"  exact meters the point misses none by more than {digits(miss, 3)} per unit",
    ]


def main(arguments: list[str]) -> int:
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("Usage: python checker.py PROOF. Exits 0 if accepted, 1 rejected, 2 unreadable.")
        return 2
    try:
        verdict = check(proof := load(arguments[0]))
    except Unreadable as error:
        print(f"{arguments[0]}: cannot read the proof: {error}", file=sys.stderr)
        return 2
    try:
        print(*describe(proof, verdict), sep="\n", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # else the reader has gone, and wants no more
            print(f"cannot write the verdict: {error.strerror}", file=sys.stderr)
            return 2
    return 1 if verdict.fault else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
