"""When the search on an island makes no further start, and why."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from certsync._arrays import BoolArray, ComplexArray
from certsync._caching import cached_property
from certsync.certificate import Certificate
from certsync.estimation.bounds.pairs import pairs_tie_every_node
from certsync.estimation.bounds.region import USUAL, outside, within
from certsync.estimation.bounds.request import Request
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.record import Descent, Stop
from certsync.estimation.solve.starts import Start

PLAUSIBLE = 0.6, 1.5  # no grid in operation has magnitudes outside these
FEW_NODES = 12  # up to here a wrong minimum may fit well by chance
_MANY_NODES = 200  # from here on a start is too dear to spend on a small hope
_MOST_STUCK = 3  # further descents that end at the best objective, and cannot converge there either
_FIRST = Start.SPECTRAL, Start.FLAT


class Standing:
    """The best state so far with its certificate, and the doubts that they leave."""

    def __init__(
        self, problem: WlsProblem, request: Request, solution: Solution, certificate: Certificate
    ) -> None:
        self.problem, self.solution, self.certificate = problem, solution, certificate
        self.request, self.large = request, problem.network.n_nodes > _MANY_NODES
        # Whether it is certified among all the states that the caller allows
        self.covers_all = (
            certificate.certified
            and certificate.vm_range in (None, request.vm_range)
            and certificate.angle_range_degree is None
        )

    @cached_property
    def odd(self) -> bool:
        return bool(np.count_nonzero(implausible(self.solution.voltage)))

    @cached_property
    def suspect(self) -> bool:
        """The state looks wrong, and its certificate leaves room for a better one."""
        certificate = self.certificate
        if self.covers_all and certificate.unique:
            return False
        # A sole optimum has no equal in its range. Near ties are sought where starts are cheap.
        sole = self.large and certificate.unique and certificate.angle_range_degree is None
        if self.odd and not (sole and within(certificate.vm_range, np.array(PLAUSIBLE))):
            return True
        poor = not self.covers_all and self.problem.fits_poorly(self.solution.predicted)
        return poor and not self._meters_are_to_blame

    @property
    def _meters_are_to_blame(self) -> bool:
        """Whether a poor fit looks like wrong sigmas or readings, and not like a wrong minimum.

        A wrong minimum is usually wrong in one place. If it is certified at all angles, a better
        state lies out of range there, and as a rule pulls this one to an unusual magnitude too.
        """
        problem, solution, certificate = self.problem, self.solution, self.certificate
        n, indexing = len(solution.voltage), problem.indexing
        if n <= FEW_NODES:
            return False
        misfit = problem.weight * problem.residual(solution.predicted) ** 2
        place = np.arange(n) == indexing.node[misfit.argmax()]
        place[indexing.node[indexing.involves(place)]] = True  # and its neighbours
        if certificate.certified and certificate.angle_range_degree is None:
            return within(USUAL, solution.voltage[place])
        excess = misfit.sum() - problem.degrees_of_freedom
        return self.large and bool(misfit[indexing.involves(place)].sum() < excess / 2)

    @property
    def leaves_no_doubt(self) -> bool:
        """Whether a state that was reached from the last snapshot's may stand without a search."""
        solution = self.solution
        sure = may_be_followed(self.certificate, solution.voltage, self.request)
        return sure and solution.converged and not self.suspect

    @cached_property
    def convincing(self) -> bool:
        # The flat start is the way to any twin of an implausible state that is nearly as good.
        if self.suspect or (self.odd and not self.covers_all):
            return False
        return self.certificate.unique or self._looks_right

    @property
    def _looks_right(self) -> bool:
        """Of a grid too large for a wrong minimum to fit well by chance, and far from any twin."""
        solution = self.solution
        usual = not self.certificate.certified or within(USUAL, solution.voltage)
        enough = len(solution.voltage) > FEW_NODES
        return enough and solution.converged and solution.admissible and usual


def why_stop(best: Standing, descents: Sequence[Descent], upcoming: Start) -> Stop | None:
    """The first rule that holds against making the `upcoming` start, if any."""
    return next((stop for stop, rule in RULES.items() if rule(best, descents, upcoming)), None)


def _sole_optimum(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    return best.covers_all and best.certificate.unique


def _stuck(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    if best.solution.converged:
        return False
    objective = best.solution.objective
    there = [each for each in descents if math.isclose(each.objective, objective, rel_tol=1e-2)]
    return len([each for each in there if not each.converged]) > _MOST_STUCK


def _no_state_in_range(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    span, held = best.request.vm_range, best.problem.indexing.held
    if span is None or descents[-1].start is Start.GIVEN:
        return False
    return bool((outside(span, best.solution.voltage) & held).any())


def _convincing(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    if descents[-1].start not in _FIRST or not best.convincing:
        return False
    # Unless the meters are to blame, a failed test may mean a wrong minimum that fits well.
    if upcoming in _FIRST and not best.certificate.certified:
        return not pairs_tie_every_node(best.problem)
    return True


def _certified(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    return upcoming not in _FIRST and best.certificate.certified and not best.suspect


def _nothing_suspect(best: Standing, descents: Sequence[Descent], upcoming: Start) -> bool:
    return upcoming is Start.RESTART and not best.suspect


RULES: dict[Stop, Callable[[Standing, Sequence[Descent], Start], bool]] = {
    Stop.SOLE_OPTIMUM: _sole_optimum,
    Stop.STUCK: _stuck,
    Stop.NO_STATE_IN_RANGE: _no_state_in_range,
    Stop.CONVINCING: _convincing,
    Stop.CERTIFIED: _certified,
    Stop.NOTHING_SUSPECT: _nothing_suspect,
}


def may_be_followed(certificate: Certificate, voltage: ComplexArray, request: Request) -> bool:
    """Whether this is a usual state, and the sole optimum of a region that holds all usual ones.

    Otherwise it may matter which start led to it. A range of angles lies about the state itself,
    so a wrong minimum may be the sole optimum of its own. And our starts may not reach a state of
    unusual magnitudes, even where it is the best of all.
    """
    span = certificate.vm_range
    wide = span is None or span == request.vm_range or (span[0] <= USUAL[0] < USUAL[1] <= span[1])
    all_angles = certificate.angle_range_degree is None
    return certificate.unique and all_angles and wide and within(USUAL, voltage)


def implausible(voltage: ComplexArray) -> BoolArray:
    u = np.abs(voltage)
    return (u < PLAUSIBLE[0]) | (u > PLAUSIBLE[1])
