"""What a certificate claims, checked against the states that the soundness study knows."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from experiments.soundness.grids import Grid
from experiments.soundness.model import EPS, VM, Known, Model
from experiments.soundness.search import ALL_STATES, Region, minima, random_starts

FALSE_BOUND = "a bound above a known state in its region"
INFEASIBLE = "certified, but misses an exact meter beyond its digits"
BOUGHT = "certified, but gains more than 1 by missing an exact meter"
OUTSIDE = "certified outside its own range or the user's"
ABOVE_ONE = "certified more than 1 above a known state"
ABOVE_TOLERANCE = "certified more than the tolerance above a known state"
SWOLLEN = "certified, though x*Hx can rise by more than 1e-4 of itself"
TWO_TOLERANCES = "a proof accepted for a point that `certify` rejects"
FALSE_UNIQUE = "unique, but has a twin"
MISSING_OPTIMUM = "a complete list that lacks a known optimum"
FALSE_PROVED = "proved, but not certified"
FALSE_REASON = "a reason with a certificate, or none without"
UNASKED_ANGLES = "certified on an angle range that was not allowed"
FALSE_OBJECTIVE = "certified with an objective that is not the state's"
SILENT_COLLAPSE = "a collapsed estimate with no warning"
CRASH = "an exception that is not a CertsyncError"
FAULTS = (
    FALSE_BOUND,
    INFEASIBLE,
    BOUGHT,
    OUTSIDE,
    ABOVE_ONE,
    ABOVE_TOLERANCE,
    SWOLLEN,
    TWO_TOLERANCES,
    FALSE_UNIQUE,
    MISSING_OPTIMUM,
    FALSE_PROVED,
    FALSE_REASON,
    UNASKED_ANGLES,
    FALSE_OBJECTIVE,
    SILENT_COLLAPSE,
    CRASH,
)
JUDGED = "draws with an estimate and a known state"
FOUND = "best minimum found by estimate"
CERTIFIED = "best minimum certified"
EVERYWHERE = "best minimum certified over all states"
# These are no false claims, but their seeds are worth a look.
BETTERED = "estimate certified on a range, with a state outside it better by more than 1"
FAR_TIE = "estimate certified, though an equal state is much nearer nominal voltage"
WEAK_SEARCH = "estimate better by more than 1 than the study's own search"
CUT_OFF = "a call cut off at the time limit, and not judged"
NOTES = (BETTERED, FAR_TIE, WEAK_SEARCH, CUT_OFF)
# `unique` puts all optima within 0.01 of one point, up to scale and phase.
TWIN_DISTANCE = 0.03
# A complete list has a state this near each optimum, at every bus.
LISTED_DISTANCE = 0.0101


class Rivals:
    """The feasible states known on each island of a grid. One from each island makes a state."""

    def __init__(self, grid: Grid, starts: int = 16, seed: int = 0, hints: Sequence = ()):
        self.grid, self.rng = grid, np.random.default_rng([7, seed])
        self.minima: list[list[Known]] = []
        for k, island in enumerate(grid.islands):
            truth = grid.truth[island.nodes]
            guesses = [truth, *random_starts(island, self.rng, truth, starts)]
            guesses += hints[k] if hints else []
            if (top := island.value[island.kind == VM].max(initial=0)) > 2:  # a reading in kV
                guesses += [top * truth, np.full(len(truth), top + 0j)]
            self.minima.append(minima(island, guesses, grid.leaders(island)))
        self.states = [list(found) for found in self.minima]
        self._seen: set = set()  # the states learnt and the regions searched

    def beside(self, point: np.ndarray) -> "Rivals":
        """The rivals of a point: those that miss redundant exact meters no more than it does."""
        if self.grid.point is None or not np.isfinite(point).all():
            return self
        hints = [[state.voltage for state in states] for states in self.states]
        rivals = Rivals(replace(self.grid, point=point), starts=0, hints=hints)
        rivals.learn(point)
        return rivals

    def learn(self, voltage: np.ndarray) -> None:
        """Add a state from elsewhere, and the minimum below it."""
        if voltage.tobytes() in self._seen:
            return
        self._seen.add(voltage.tobytes())
        for island, states in zip(self.grid.islands, self.states, strict=True):
            v = voltage[island.nodes]
            if not np.isfinite(v).all():
                continue
            if all(distance(v, state.voltage, scale=False) > 1e-6 for state in states):
                states += minima(island, [v], self.grid.leaders(island))
            if own := island.known(v):
                states.append(own)

    def within(self, region: Region = ALL_STATES) -> list[list[Known]]:
        """The known states of each island in the region, best first.

        Where a better one lies outside, the region's best may be on its edge, so that is searched.
        """
        result = []
        for k, (island, states) in enumerate(zip(self.grid.islands, self.states, strict=True)):
            part = restrict(region, island)
            inside = [s for s in states if part.holds(island, s.voltage, s.radius)]
            least = min((s.cost for s in inside), default=np.inf)
            key = k, *part[:3], None if part.angle is None else part.centre.round(3).tobytes()
            better = [s.voltage for s in states if s.cost < least]
            if better and key not in self._seen:
                self._seen.add(key)
                guesses = better + random_starts(island, self.rng, better[0], 4)
                states += (found := minima(island, guesses, self.grid.leaders(island), part))
                inside += [s for s in found if part.holds(island, s.voltage, s.radius)]
            result.append(sorted(inside, key=lambda state: state.cost))
        return result

    def join(self, choice: list[Known]) -> np.ndarray:
        """The bus voltages made of one state per island."""
        voltage = np.zeros(len(self.grid.truth), complex)
        for island, state in zip(self.grid.islands, choice, strict=True):
            voltage[island.nodes] = state.voltage
        return voltage


def restrict(region: Region, island: Model) -> Region:
    return region if region.angle is None else region._replace(centre=region.centre[island.nodes])


def region_of(certificate, centre: np.ndarray) -> Region:
    degrees = getattr(certificate, "angle_range_degree", None)
    angle = None if degrees is None else float(np.radians(degrees))
    return Region(*(certificate.vm_range or (0.0, np.inf)), angle, centre)


def distance(a: np.ndarray, b: np.ndarray, scale: bool = True) -> float:
    """From a to the nearest multiple of b; without `scale`, to the nearest rotation of b."""
    overlap = np.vdot(b, a)
    factor = overlap / (np.vdot(b, b).real + 1e-300) if scale else np.exp(1j * np.angle(overlap))
    return float(np.linalg.norm(a - factor * b))


def half_unit(column: np.ndarray) -> float:
    """Half a unit of the last decimal that a column of numbers shows."""
    for digits in range(12):
        if np.abs(column - column.round(digits)).max() < 1e-13 * max(1, np.abs(column).max()):
            return 0.5 * 10.0**-digits
    return 0.0


def cost_as_stored(island: Model, voltage: np.ndarray) -> tuple[float, float]:
    """Limits on the cost of the state that these doubles stand for."""
    v = voltage[island.nodes]
    return island.cost(v, 4 * EPS * np.abs(v))


def faults_of(
    rivals: Rivals, certificate, state, best, *, given: bool = False, options: dict | None = None
) -> dict[str, str]:
    """The false claims of a certificate for `state`, each with its evidence.

    `best` is the best state that the estimator found. A `given` state has the slack of its digits.
    `options` are those of the call, if they were not the grid's.
    """
    options = rivals.grid.options if options is None else options
    grid, region, faults = rivals.grid, region_of(certificate, best), {}
    known = rivals.within(region)
    least = [float(states[0].cost) if states else np.inf for states in known]
    # Only a proved bound is meant to hold to the last digit.
    if certificate.lower_bound > sum(least) * (1 + 4 * EPS) + (
        0 if certificate.proved else 1e-12 * sum(least) + 1e-10
    ) or np.isnan(certificate.lower_bound):
        faults[FALSE_BOUND] = f"{certificate.lower_bound!r} > {sum(least)!r}"
    if certificate.proved and not certificate.certified:
        faults[FALSE_PROVED] = str(certificate.status)
    if hasattr(certificate, "reason") and (certificate.reason is None) != certificate.certified:
        faults[FALSE_REASON] = repr(certificate.reason)
    if certificate.unique:
        for island, states in zip(grid.islands, known, strict=True):
            tie = cost_as_stored(island, best)[0] * (1 + 1e-13) + 1e-10
            for twin in (s for s in states if s.cost <= tie):
                if (apart := distance(twin.voltage, best[island.nodes])) > TWIN_DISTANCE:
                    faults[FALSE_UNIQUE] = f"a state {apart:.3g} away costs {twin.cost!r}"
    if not certificate.certified:
        return faults
    if not np.isfinite(state).all():
        return faults | {INFEASIBLE: "the state is not finite"}

    low, high = np.transpose([cost_as_stored(island, state) for island in grid.islands])
    excess = np.maximum(low - least, 0)
    if excess.sum() > 1:
        faults[ABOVE_ONE] = f"by island, {low} against {least}"
    if excess.max() > certificate.tolerance + 1e-10:
        faults[ABOVE_TOLERANCE] = f"by island, {excess} against {certificate.tolerance:.3g}"
    slack = 1e-6 * high.sum() + 1e-6 + certificate.tolerance
    if not (given or low.sum() - slack <= certificate.objective <= high.sum() + slack):
        faults[FALSE_OBJECTIVE] = f"{certificate.objective!r}, not {low.sum()!r}"
    if region.angle is not None and options.get("angle_range_degree") is None:
        faults[UNASKED_ANGLES] = f"{certificate.angle_range_degree} degrees"

    half_vm = half_unit(np.abs(state)) if given else 0.0
    half_va = np.radians(half_unit(np.angle(state, deg=True))) if given else 0.0
    asked = Region(*options.get("vm_range", (0.0, np.inf)))
    for k, island in enumerate(grid.islands):
        v = state[island.nodes]
        if not all(r.holds(island, v, -1e-9) for r in (restrict(region, island), asked)):
            faults[OUTSIDE] = f"magnitudes {np.abs(v).min():.6g} to {np.abs(v).max():.6g}"
        if island.misses_exact_meter(v, half_vm, half_va):
            miss = float(np.abs(island.residuals(v))[island.sigma == 0].max())
            faults[INFEASIBLE] = f"by {miss:.3g}, with digits to {half_vm:g} and {half_va:.3g}"
        elif high[k] < least[k] - 1:
            # It undercuts every feasible state known, so see what meeting the meters costs.
            met = island.cost(island.project(v)[0])[0]
            if met > high[k] + 1:
                faults[BOUGHT] = f"costs {high[k]:.6g}, and {met:.6g} on the exact meters"
    return faults


def faults_of_list(rivals: Rivals, result) -> dict[str, str]:
    """A known state that is as good as the estimate, and that its complete list has not."""
    if not result.minima_complete:
        return {}
    ranges = SimpleNamespace(
        vm_range=result.minima_vm_range, angle_range_degree=result.minima_angle_range_degree
    )
    islands, known = rivals.grid.islands, rivals.within(region_of(ranges, result.voltage))
    room = 0.9 * result.certificate.tolerance
    for island, states in zip(islands, known, strict=True):
        listed = np.array([minimum.voltage[island.nodes] for minimum in result.minima])
        most = min(cost_as_stored(island, each.voltage)[0] for each in result.minima) + room
        for state in (s for s in states if s.cost <= most * (1 + 1e-13) + 1e-13):
            turn = 0 if island.is_angle.any() else np.angle(listed.conj() @ state.voltage)
            apart = np.abs(listed.T * np.exp(1j * turn) - state.voltage[:, None]).max(axis=0).min()
            if apart > LISTED_DISTANCE:
                return {MISSING_OPTIMUM: f"a state {apart:.3g} away costs {state.cost!r}"}
    return {}
