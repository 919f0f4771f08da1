"""docs/explanation/full-certificate.md as dense formulas, in doubles or with 120 digits.

It takes from the product only what the derivation leaves free: the expansion point, the
multipliers and the lesser weights. It asserts that each is admissible, and derives the rest.
"""

import numpy as np

from certsync.linalg.ball import midpoint
from tests.estimation.metering import IA, IM, VA, VM, P, Q
from tests.support import mp, precise


def _either(of_precise, of_doubles):
    def function(x):
        x = np.asarray(x)
        return np.frompyfunc(of_precise, 1, 1)(x) if x.dtype == object else of_doubles(x)

    return function


real, imag = _either(mp.re, np.real), _either(mp.im, np.imag)
sin, cos = _either(mp.sin, np.sin), _either(mp.cos, np.cos)
arg = _either(mp.arg, np.angle)


def turn(angle):
    return cos(angle) + 1j * sin(angle)


def squares(rows, weights):
    """The matrix of the sum of weight |row z|^2."""
    total = np.zeros((rows.shape[1],) * 2, dtype=rows.dtype)
    for row, weight in zip(rows, weights, strict=True):
        at = np.flatnonzero(row != 0)
        total[np.ix_(at, at)] += np.outer(row[at].conj(), row[at]) * weight
    return total


def hermitian(matrix):
    return matrix + matrix.conj().T


class Derivation:
    """Line (1) for a network without auxiliary nodes, and from it each test's matrices."""

    def __init__(self, meters, solution, expansion, region, *, exactly=False):
        problem = expansion.problem
        network, indexing = problem.network, problem.indexing
        self.lift = lift = precise if exactly else np.asarray
        self.leeway = 1 if exactly else 1 + 1e-12
        self.n = n = network.n_nodes
        self.low, self.high = lift(region.low), lift(np.minimum(region.high, 1e100))
        admittance, sites = network.site_admittance.toarray(), indexing.power_sites
        self.a, self.node = lift(admittance[sites]), network.site_node[sites]
        self.phasors = lift(np.vstack([np.eye(n), admittance[indexing.current_sites]]))
        self.u0, self.s0 = lift(expansion.moduli), lift(expansion.powers.point.view(complex))
        # A phasor that is lost in rounding may be taken to point anywhere.
        currents = indexing.currents.phasors.nonzero_values(solution.voltage)
        root = lift(np.sqrt(np.append(solution.voltage, currents)))
        self.l0 = self.u0 * root**2 / abs(root) ** 2

        kind, value, noisy = meters.kind, lift(meters.value), meters.sigma > 0
        weight = noisy / lift(np.where(noisy, meters.sigma, 1)) ** 2
        of_current = n + np.searchsorted(indexing.current_sites, meters.site)
        modulus = np.where(np.isin(kind, (IM, IA)), of_current, meters.site)
        power = 2 * np.searchsorted(sites, meters.site) + (kind == Q)

        def merge(kinds, index, point, exact):
            """Per quantity, w and w (point - reading); and the cost at the point."""
            w, y, own = 0 * point, 0 * point, np.isin(kind, kinds)
            miss = point[index[own]] - value[own]
            assert not miss[~noisy[own]].any()
            np.add.at(w, index[own], weight[own])
            np.add.at(y, index[own], weight[own] * miss)
            return w * ~exact, y * ~exact, weight[own] @ miss**2

        point, exact = lift(expansion.powers.point), problem.constrained
        w, y, self.phi = merge((P, Q), power, point, exact)
        self.weight = lift(expansion.powers.weight)
        assert (exact | (self.weight <= w * self.leeway)).all()
        if solution.multipliers is not None:
            mu = lift(solution.multipliers * (exact | problem.capped))
            y, capped = y + mu, (mu != 0) & ~exact
            self.phi -= (mu[capped] ** 2 / (w - self.weight)[capped]).sum()
        self.phi -= 2 * y @ point
        at_nodes = np.eye(n, dtype=int)[self.node]
        self.s = hermitian(at_nodes.T @ ((y[::2] + 1j * y[1::2])[:, None] * self.a))

        exact = problem.exact[indexing.of_moduli]
        self.held = exact & (np.arange(len(exact)) < n)
        w, y, cost = merge((VM, IM), modulus, self.u0 * (self.held | ~exact), exact)
        d, self.big_w = y / self.u0, (w * self.u0 - y) * self.u0
        boxed = lift(expansion.box_multipliers)
        d[:n] += np.where(indexing.held, lift(midpoint(expansion.diagonal)), boxed)
        worst = np.where(boxed > 0, self.high, self.low)
        self.phi += cost - d @ self.u0**2 - boxed @ (worst**2 - self.u0[:n] ** 2)
        self.s = self.s + squares(self.phasors + 0j, d)

        angles, terms = np.isin(kind, (VA, IA)), expansion.arguments
        self.aimed, self.reading, self.x0 = modulus[angles], value[angles], lift(terms.x0)
        w, self.angle_weight = weight[angles], lift(terms.weight)
        self.y = np.where(noisy[angles], w * self.x0, lift(midpoint(terms.y)))
        self.phi += w @ self.x0**2
        for x0, a, most in zip(self.x0, self.angle_weight, w, strict=True):
            assert a > 0 and abs(x0) < np.pi / 2 and (most > 0 or x0 == 0)
            assert most == 0 or a <= most * (x0 * cos(x0) / sin(x0) if x0 else 1) * self.leeway

    def spare(self, e):
        """W, less what pays for a raised floor and for the y^2 / a of line (8)."""
        spare, pair = self.big_w.copy(), np.minimum(self.weight[::2], self.weight[1::2])
        for i in range(self.n):
            own = (self.node == i) & (e > 0)
            if (e[own] <= pair[own] * self.low[i] ** 2 * self.leeway).all():
                continue
            floor, u0 = max(e[own] / pair[own]) ** 0.5, self.u0[i]
            most = max(self.high) * abs(self.a[own]).sum(axis=1) + abs(self.s0[own]) / self.low[i]
            share = u0**3 * (pair[own] @ most**2) / (2 * spare[i] * (u0 - floor))
            assert 0 < share < 1
            spare[i] *= 1 - share
        np.subtract.at(spare, self.aimed, self.y**2 / self.angle_weight)
        return spare

    def local(self, e):
        """Line (3), with a modulus's meter shared evenly among its xi and zetas."""
        spare, payer = self.spare(self.lift(e)), np.append(np.arange(self.n), self.aimed)
        assert (self.held | (spare >= 0)).all()
        prices = (spare * ~self.held)[payer] / np.bincount(payer)[payer]
        return self.floor(e, prices, np.empty((2, 0), dtype=int))[0]

    def floor(self, e, multipliers, links):
        """The Hermitian and the real matrix of line (6)."""
        n, e, u0, low = self.n, self.lift(e), self.u0[: self.n], self.low
        price, of_angles, lam = np.split(self.lift(multipliers), [n, n + len(self.aimed)])
        assert (e >= 0).all() and (multipliers >= 0).all()
        at_nodes = np.eye(n, dtype=int)[self.node]
        g = self.s0.conj() / u0[self.node] ** 2
        big_g = self.a - g[:, None] * at_nodes
        big_r = at_nodes.T @ ((e * g.conj())[:, None] * big_g)
        t = at_nodes.T @ (e * abs(g) ** 2) + price * (low / (u0 * (low + u0))) ** 2
        inverse = (~self.held[:n] & (t > 0)) / np.where(t > 0, t, 1)
        identity = np.eye(len(self.u0), dtype=int)
        across = identity[links[0]] - identity[links[1]]
        matrix = self.s + squares(big_g + 0j, e) - squares(big_r + 0j, inverse)
        matrix = matrix - squares(across @ (self.phasors / self.l0[:, None]), lam)

        if len(self.aimed):
            matrix, ground = np.pad(matrix, (0, 1)), np.eye(n + 1, dtype=int)[n]
            r = self.phasors / self.u0[:, None]
            r = np.pad(r[self.aimed] / turn(self.reading + self.x0)[:, None], ((0, 0), (0, 1)))
            a = self.angle_weight
            left = np.where(self.held[self.aimed], 1, of_angles / (a + self.y**2 / a + of_angles))
            matrix = matrix + hermitian(np.outer(ground, -1j * self.y @ r))
            matrix = matrix + squares(r - ground, a * left)

        kept = self.spare(e)
        np.subtract.at(kept, np.append(np.arange(n), self.aimed), np.append(price, of_angles))
        premise = np.diag(kept) + across.T @ (lam[:, None] * across)
        return matrix, premise * np.outer(~self.held, ~self.held)

    def sector(self, pairs, sectors, multipliers, weight):
        """The matrix of line (12) with the constant in its last element, and its free variables."""
        n, i, j, lift = self.n, pairs.first, pairs.second, self.lift
        m, v0 = len(i), self.l0[:n]
        assert (self.big_w >= 0).all() and (self.aimed < n).all()
        assert (lift(weight) <= self.weight).all()
        variables = lift(np.eye(2 * n + 2 * m + 1))
        eta, theta, s, p, (one,) = np.split(variables, np.cumsum([n, n, m, m]))
        t, step, mean = theta[i] - theta[j], eta[i] - eta[j], (eta[i] + eta[j]) / 2
        lo, hi = self.low / self.u0[:n], self.high / self.u0[:n]
        angle, alpha, k = lift(sectors.angle), lift(sectors.alpha), lift(sectors.slope)

        product = {(b, b): one + eta[b] for b in range(n)}  # line (9)
        for pair, ends in enumerate(zip(i, j, strict=True)):
            product[ends] = one + mean[pair] - s[pair] + 1j * p[pair]
            product[ends[::-1]] = product[ends].conj()
        change = []
        for b, row, s0 in zip(self.node, self.a, self.s0, strict=True):
            c = v0[b] * (row * v0).conj()
            delta = sum(product[b, far] * c[far] for far in np.flatnonzero(c != 0)) - one * s0
            change += [real(delta), imag(delta)]
        matrix = squares(np.reshape(change, (-1, len(one))), lift(weight))
        matrix = matrix + squares(eta, self.big_w[:n] / (1 + hi) ** 2)
        miss = arg(v0[self.aimed] / turn(self.reading)) - self.x0
        moved = theta[self.aimed] + np.outer(miss, one)
        matrix += squares(moved, self.angle_weight) + hermitian(np.outer(one, self.y @ moved))

        in_ratios = v0.conj()[:, None] * self.s * v0  # line (11)
        assert all(ends in product for ends in zip(*np.nonzero(in_ratios != 0), strict=True))
        pull, twist, sums = real(in_ratios[i, j]), imag(in_ratios[i, j]), real(in_ratios.sum(1))
        linear = one * (self.phi + sums.sum()) + sums @ eta + 2 * twist @ t
        matrix += hermitian(np.outer(one, linear / 2) + mean.T @ (twist[:, None] * t))
        most_a, least_a = 1 / (2 * (lo[i] + lo[j]) ** 2), 1 / (2 * (hi[i] + hi[j]) ** 2)
        most_b, least_b = hi[i] * hi[j] / 2, lo[i] * lo[j] * 2 * (sin(angle / 2) / angle) ** 2
        of_a = pull * np.where(pull > 0, most_a, least_a)
        of_a += abs(twist) * most_a * np.minimum(angle, 1)
        of_b = pull * np.where(pull > 0, most_b, least_b)
        of_b += abs(twist) * (hi[i] ** 2 + hi[j] ** 2) * angle / 12
        matrix -= squares(step, 2 * of_a) + squares(t, 2 * of_b)

        a, b, q = np.split(lift(multipliers), 3)  # line (10)
        assert (multipliers > 0).all()
        beta = hi[i] * hi[j] * 2 * sin(angle / 2) ** 2 / angle
        omega = np.maximum(hi[i] * hi[j] - k, k - lo[i] * lo[j] * sin(angle) / angle)
        matrix += squares(s, a * b / (a + b)) + squares(p - k[:, None] * t, q)
        matrix -= squares(step, a * alpha**2) + squares(t, b * beta**2 + q * omega**2)

        free = np.ones(len(one), dtype=bool)
        free[:n], free[n] = ~self.held[:n], len(self.aimed) > 0
        return matrix, free
