"""Check a proof, and that it is about the problem that the caller has."""

import math
import os
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from certsync import checker
from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.errors import InputError, UnobservableError
from certsync.estimation.meters.idle import aimless_angles
from certsync.estimation.problem.islands import Island, join, split
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import bus_state
from certsync.estimation.problem.wls import pose
from certsync.grid import kinds
from certsync.grid.kinds import NUMBERS
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.places import describe_meter, name_buses
from certsync.proof.statement import (
    Changes,
    Grid,
    Record,
    as_grid,
    fixed_nodes,
    grid_statement,
    phase_statement,
)
from certsync.proof.tolerance import own_rule
from certsync.report.display import Summary, named
from certsync.report.text import counted
from certsync.report.verdict import magnitude_range
from certsync.sync.problem import PhaseProblem

# Another machine may round a file's numbers to per unit differently, by this much of their size.
_ROUNDING = 4e-15


@dataclass(frozen=True, eq=False)
class ProofCheck:
    """What the checker has established. Its numbers are those of the caller's own problem.

    `changes` says in words what the proof has done to that problem first, as when meters were
    removed. `reason` is why the proof is rejected, or None. `point` is the proof's state, per bus
    for a grid. A proof about another problem gives a bound of 0, no point, and NaN for the rest.
    `summary` is the checker's text: a string, which may also be called, like other summaries.
    """

    lower_bound: float
    objective: float
    gap: float
    tolerance: float
    exact_meter_miss: float
    vm_range: tuple[float, float] | None
    reason: str | None
    changes: tuple[str, ...]
    point: ComplexArray | None = field(repr=False)
    summary: Summary = field(repr=False)

    def __repr__(self) -> str:
        if not self.accepted:
            return named(self, f"rejected: {self.reason}")
        return named(
            self,
            f"accepted for {magnitude_range(self.vm_range)}" if self.vm_range else "accepted",
            self.changes and f"after {counted(len(self.changes), 'change')} to the problem",
            f"objective {self.objective:.8g}",
            f"gap {self.gap:.2g}",
        )

    @property
    def accepted(self) -> bool:
        return self.reason is None


class _MismatchError(Exception):
    """The proof is about another problem."""


def check_proof(
    path: str | os.PathLike[str],
    problem: Grid | PhaseProblem,
    *,
    allow_removed: bool = False,
    vm_range: tuple[float, float] | None = None,
) -> ProofCheck:
    """Run the checker, and confirm that the proof is about this `PhaseProblem`, or this pair
    (network, measurements). Raises InputError if the file cannot be read as a proof.
    The tolerance is the one that `certify` or `estimate` gives this problem by default.

    Like a range, zero injections and fixed magnitudes narrow the states that a proof covers, and
    `changes` lists them. A proof that leaves out meters is rejected unless `allow_removed` is
    true: without enough meters, any state is optimal.

    A proof chooses its own range of magnitudes. It is rejected unless that holds `vm_range`, for
    which (0, inf) asks for every magnitude.
    """
    check_arguments(check_proof, locals())
    grid = None if isinstance(problem, PhaseProblem) else as_grid(problem)
    needed = None if vm_range is None else _needed_range(vm_range, grid)
    changes: list[str] = []
    try:
        proof = checker.load(os.fspath(path))
        _require_readable(proof)
        if proof["problem"] != ("grid" if grid else "phases"):
            raise _MismatchError("a bare matrix" if grid else "a grid")
        if isinstance(problem, PhaseProblem):
            own = _restated(proof, [phase_statement(problem)], [problem.n], "matrix")
            point, rules = _points(proof)[0], [own_rule(problem)]
        elif grid:
            own, changes, point, rules = _match_grid(proof, *grid)
            if proof["changes"]["removed"] and not allow_removed:
                listed = "; ".join(changes)
                needs = "--allow-removed (allow_removed=True)"
                raise _MismatchError(f"fewer meters, which needs {needs}: {listed}")
        # Our numbers are checked, as beside a tiny sigma even the last digit can move the optimum.
        verdict = checker.check(own, rules)
    except checker.Unreadable as error:
        raise InputError(f"cannot read the proof: {error}", os.fspath(path)) from None
    except _MismatchError as error:
        reason, nan = f"the proof is about {error}", math.nan
        summary = Summary(f"Rejected: {reason}.")
        return ProofCheck(0.0, nan, nan, nan, nan, None, reason, (), None, summary)

    if needed and not verdict.fault:
        verdict = verdict._replace(fault=_too_narrow(proof, needed))
    first, *rest = checker.describe(proof, verdict)
    if changes and not verdict.fault:
        first = first.replace("Accepted", "Accepted, for the problem as changed below")
    return ProofCheck(
        _to_float(verdict.lower_bound, 0),
        _to_float(verdict.objective, math.inf),
        _to_float(verdict.objective - verdict.lower_bound, math.inf),
        _to_float(verdict.tolerance, 0),
        _to_float(verdict.miss, math.inf),
        proof["vm_range"] and tuple(proof["vm_range"]),
        verdict.fault,
        tuple(changes),
        point,
        Summary("\n".join([first, *(f"  changed      {change}" for change in changes), *rest])),
    )


def _require_readable(proof: Any) -> None:
    """Let the checker refuse a malformed statement, before it is compared with ours."""
    phases, low, high = checker.heading(proof)
    for data in proof["islands"]:
        checker.Island(data, phases, (low, high))


def _needed_range(vm_range: Any, grid: Grid | None) -> tuple[float, float]:
    if grid is None:
        raise InputError("a PhaseProblem has no magnitudes, so it takes no vm_range")
    try:
        low, high = map(float, vm_range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high:
        raise InputError(
            f"the range of magnitudes must be two numbers with 0 <= low < high, not {vm_range}"
        )
    return low, high


def _too_narrow(proof: Record, needed: tuple[float, float]) -> str | None:
    """Why the proof's region does not hold this range of magnitudes, if it does not."""
    low, high = proof["vm_range"] or (0, math.inf)
    asked = f"all from {needed[0]} to {needed[1]} per unit"
    if proof["changes"]["fixed_magnitudes"]:
        return f"the proof fixes the magnitudes at their readings, so it does not cover {asked}"
    if low > needed[0] or high < needed[1]:
        return f"the proof covers only magnitudes from {low} to {high}, not {asked}"
    return None


def _to_float(x: Fraction, towards: float) -> float:
    """Two steps that way from the nearest double, so that its printed digits are safe too."""
    near = float(x) if abs(x) < 1e308 else (math.inf if x > 0 else -math.inf)
    return math.nextafter(math.nextafter(near, towards), towards) if x else 0.0


def _match_grid(
    proof: Record, network: Network, given: Measurements
) -> tuple[Record, list[str], ComplexArray, list[checker.Rule]]:
    """Make the changes that the proof declares, and require that they lead to its problem."""
    kinds.check_sites(network, given.kind, given.site)
    changes = _declared(proof, given)
    try:
        reduction = changes.reduction(network, given)
        problem = changes.posed(reduction)
        islands = split(problem)
    except (InputError, UnobservableError):
        pose(network, given)  # the fault may be the caller's own
        raise _MismatchError("other meters") from None
    left_out = network.buses_at(~reduction.part.nodes) if reduction.part else ()
    if checker.left_out_buses(proof) != list(left_out):
        ours = name_buses(left_out) if left_out else "no bus"
        raise _MismatchError(f"another part of the grid, as these meters leave out {ours}")
    statements = [grid_statement(island.problem) for island in islands]
    own = _restated(proof, statements, [len(island.nodes) for island in islands], "grid")
    point = reduction.reported(bus_state(problem, join(islands, _points(proof))))
    rules = [own_rule(island.problem) for island in islands]
    return own, _in_words(reduction, left_out, islands), point, rules


def _declared(proof: Record, given: Measurements) -> Changes:
    record = checker.field(proof, "changes")
    flags = [checker.field(record, key) for key in ("zero_injections", "fixed_magnitudes")]
    if proof["version"] > 1:
        flags += [True, checker.field(record, "partial")]
    checker.require(all(type(flag) is bool for flag in flags), "a change is not true or false")
    shape = [(set(NUMBERS), range(2**31), float, float)]
    left, removed = np.ones(len(given), dtype=bool), []
    for kind, site, *numbers in checker.field(record, "removed", shape):
        same = left & (given.kind == NUMBERS[kind]) & (given.site == site)
        for ours, theirs in zip((given.value, given.sigma), numbers, strict=True):
            same &= np.abs(ours - float(theirs)) <= _ROUNDING * np.abs(ours)
        if not same.any():
            raise _MismatchError("other meters: it has removed one that is not among these")
        removed.append(int(np.argmax(same)))
        left[removed[-1]] = False
    return Changes(tuple(removed), *flags)


def _in_words(reduction: Reduction, left_out: tuple[Any, ...], islands: list[Island]) -> list[str]:
    network, given = reduction.network, reduction.given
    words = [
        f"the meter of {describe_meter(network, given.kind[k], given.site[k])} is left out"
        for k in reduction.removed
    ]
    unused = len(given) - len(reduction.removed) - len(reduction.kept)
    angles = aimless_angles(given.kind, given.site, given.value, given.sigma)
    if aimless := np.count_nonzero(angles[list(reduction.unused)]):
        words.append(f"the angles of currents that read 0 are left out, {aimless} in all")
    if reduction.part:
        place = name_buses(left_out) if left_out else "a star point or an open line end"
        words.append(
            f"nothing is claimed of {place}, which the meters do not determine on their own; "
            f"the meters that depend on that are left out, {unused - aimless} in all"
        )
    if zeros := len(reduction.meters) - len(reduction.kept):
        words.append(f"{zeros} exact zeros of P or Q are added, at buses without load or source")
    if fixed := sum(len(fixed_nodes(island.problem)) for island in islands):
        words.append(f"{fixed} magnitudes are fixed at their readings, though those have a sigma")
    return words


def _restated(proof: Record, statements: list[Record], sizes: list[int], what: str) -> Record:
    """The proof with our numbers in place of its own, which may differ by rounding alone."""
    if [len(island["point"]) for island in proof["islands"]] != sizes:
        raise _MismatchError(f"another {what}, of a different size")
    islands = []
    for theirs, ours in zip(proof["islands"], statements, strict=True):
        if theirs.get("buses") != ours.get("buses"):
            raise _MismatchError("another grid, with other buses")
        if len(theirs["meters"]) != len(ours["meters"]):
            counts = f"{len(theirs['meters'])} where these make {len(ours['meters'])}"
            raise _MismatchError(f"other meters: it has {counts}")
        for a, b in zip(theirs["meters"], ours["meters"], strict=True):
            if a != b and not (a[:2] == b[:2] and all(map(_near, a[2:], b[2:], b[2:]))):
                raise _MismatchError(
                    f"other meters: it has {a[0]} = {a[2]:.15g} with sigma {a[3]:.6g} where these "
                    f"have {b[0]} = {b[2]:.15g} with sigma {b[3]:.6g}, in per unit"
                )
        a, b = (
            side["power_sites"] + [[None, r] for r in side["currents"]] for side in (theirs, ours)
        )
        if len(a) != len(b) or not all(map(_same_site, a, b)):
            raise _MismatchError(f"another {what}" + ", or other places in it" * (what == "grid"))
        islands.append(theirs | ours)
    return proof | {"islands": islands}


def _same_site(theirs: list[Any], ours: list[Any]) -> bool:
    """Whether two sites have the same node, if any, and nearly the same terms."""
    if theirs == ours:
        return True
    size = sum(abs(re) + abs(im) for _, re, im in ours[-1])
    return (theirs[:-1], len(theirs[-1])) == (ours[:-1], len(ours[-1])) and all(
        a[0] == b[0] and _near(a[1], b[1], size) and _near(a[2], b[2], size)
        for a, b in zip(theirs[-1], ours[-1], strict=True)
    )


def _near(a: float, b: float, size: float) -> bool:
    return abs(a - b) <= _ROUNDING * abs(size)


def _points(proof: Record) -> list[ComplexArray]:
    return [np.array([complex(*z) for z in island["point"]]) for island in proof["islands"]]
