"""From a certified result to a proof. Nothing is written that the checker has not accepted."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from certsync import checker
from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate
from certsync.errors import CertsyncWarning, InputError, SolverError
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.problem.islands import Island, split
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.results import Estimate, Judgement
from certsync.grid.kinds import KINDS
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.atomic import write_text
from certsync.proof.hints import COVERED_TESTS, grid_hints, phase_hints, shifted
from certsync.proof.statement import (
    Changes,
    Grid,
    Record,
    as_grid,
    fixed_nodes,
    grid_statement,
    phase_statement,
    point_rows,
    rows,
)
from certsync.proof.tolerance import stricter_rule
from certsync.sync.duality import certify
from certsync.sync.problem import PhaseProblem, checked_point

_HEADER = {"format": "certsync proof", "version": 1}
_SHIFTS = 1e-3, 0.3, 0.9, 0.99  # what a shift may cost, as shares of the tolerance

Hinted = tuple[Record, RealArray] | None  # hints, and the upper limits on the magnitudes


class _RejectedError(SolverError):
    def __init__(self, verdict: checker.Verdict) -> None:
        gap, allowed = float(verdict.objective - verdict.lower_bound), float(verdict.tolerance)
        super().__init__(
            f"no proof, as the checker would reject it: {verdict.fault} (the gap is {gap:.3g}, and "
            f"the checker's own tolerance {allowed:.3g})"
        )


def write_proof(
    path: str | os.PathLike[str],
    problem: Grid | PhaseProblem,
    result: Estimate | Judgement | ComplexArray,
    *,
    multipliers: RealArray | None = None,
) -> None:
    """Write a proof that `certsync/checker.py` accepts.

    For a pair (network, measurements), `result` is what `estimate` or `certify_state` made of it.
    For a `PhaseProblem` it is the point x, and `multipliers` are as in `certify`.

    Raises SolverError, and writes nothing, if the result is not certified, rests on the sector
    or the boxes test, or does not meet the checker's tolerance.
    """
    check_arguments(write_proof, locals())
    try:
        if isinstance(problem, PhaseProblem):
            proof = _phase_proof(problem, getattr(result, "x", result), multipliers)
        elif isinstance(result, Estimate | Judgement) and multipliers is None:
            proof = _grid_proof(*as_grid(problem), result)
        else:
            raise InputError("a grid's proof takes the result of estimate or certify_state alone")
    except checker.Unreadable as error:
        raise SolverError(f"no proof, as the checker could not read it: {error}") from None
    text = json.dumps(proof, separators=(",", ":")).replace("],[", "],\n[") + "\n"
    if len(text) > checker.MOST_BYTES:
        raise SolverError(f"no proof, as it would exceed {checker.MOST_BYTES >> 20} MiB")
    write_text(path, text)


def _phase_proof(problem: PhaseProblem, x: Any, multipliers: RealArray | None) -> Record:
    _require_certified(certify(problem, x, multipliers=multipliers))
    x = checked_point(problem, x)
    y = problem.multipliers(x) if multipliers is None else np.asarray(multipliers).real * 1.0
    anchor = int(np.argmax(abs(problem.matrix).sum(axis=0)))
    hints = phase_hints(y, problem.matrix.shape[0], problem.objective(x), anchor)
    head = _HEADER | {"problem": "phases", "vm_range": None}
    return _accepted(
        head,
        [phase_statement(problem)],
        [x],
        [(hints, np.ones(problem.n))],
        [stricter_rule(problem)],
    )


def _grid_proof(network: Network, meters: Measurements, result: Estimate | Judgement) -> Record:
    _require_certified(result.certificate)
    if not result.evidence:
        raise SolverError("no proof, as this result has kept no evidence; use `estimate`")
    for evidence in filter(None, result.evidence):
        if evidence.test not in COVERED_TESTS:
            raise SolverError(
                f"no proof, as the checker does not cover the {evidence.test} test, which this "
                "certificate rests on; --prove (prove=True) does cover it"
            )
    changes, reduction, islands = _changes(network, meters, result)
    removed = meters.select(np.array(changes.removed, dtype=np.intp))
    names = np.array([kind.name for kind in KINDS])
    span = result.certificate.vm_range
    head: Record = _HEADER | {
        "problem": "grid",
        "vm_range": span and list(span),
        "changes": {
            "removed": rows(names[removed.kind], removed.site, removed.value, removed.sigma),
            "zero_injections": changes.zero_injections,
            "fixed_magnitudes": any(len(fixed_nodes(island.problem)) for island in islands),
        },
    }
    if reduction.part or reduction.unused:  # only these need the second version
        buses = network.buses_at(~reduction.part.nodes) if reduction.part else ()
        head["version"] = 2
        head["changes"] |= {"partial": bool(reduction.part), "left_out_buses": list(buses)}
    statements = [grid_statement(island.problem) for island in islands]
    rules = [stricter_rule(island.problem) for island in islands]
    with np.errstate(all="ignore"):
        hints = [grid_hints(evidence) if evidence else None for evidence in result.evidence]

    def proof_of(best: bool) -> Record:
        nodes = reduction.to_fitted_nodes(_state(network, result, best=best))
        points = [island.problem.hold(nodes[island.nodes]) for island in islands]
        return _accepted(head, statements, points, hints, rules)

    try:
        return proof_of(best=False)
    except _RejectedError:
        if isinstance(result, Estimate):
            raise
    proof = proof_of(best=True)
    note = (
        "the given state has too few digits for the checker, so the proof's point is the best "
        "state found; its lower bound holds for both"
    )
    warnings.warn(note, CertsyncWarning, stacklevel=3)
    return proof


def _state(network: Network, result: Estimate | Judgement, *, best: bool) -> ComplexArray:
    """The result's node voltages, or those of the `best` state that a judgement found."""
    if result.fitted_states:
        return result.fitted_states[-1 if best else 0]
    return network.to_nodes(
        result.best_voltage if best and isinstance(result, Judgement) else result.voltage
    )


def _require_certified(certificate: Certificate) -> None:
    if not certificate.certified:
        raise SolverError(f"no proof, as the result is not certified. {certificate.reason}")


def _changes(
    network: Network, meters: Measurements, result: Estimate | Judgement
) -> tuple[Changes, Reduction, list[Island]]:
    """How the result's problem came from these meters, and its islands."""
    known = Changes(
        (), False, result.magnitudes == "fixed", aimless_angles=True, partial=result.partial
    )
    options = [known, replace(known, zero_injections=True)]
    if result.partial:
        options = [replace(known, zero_injections=result.zero_injections)]
    if isinstance(result, Estimate):
        options = [replace(known, removed=result.removed, zero_injections=result.zero_injections)]
    for changes in options:
        if max(changes.removed, default=-1) < len(meters):
            reduction = changes.reduction(network, meters)
            islands = split(changes.posed(reduction))
            if len(islands) == len(result.evidence) and all(map(_same, islands, result.evidence)):
                return changes, reduction, islands
    raise InputError("the result was not made from this network and these measurements")


def _same(island: Island, evidence: Evidence | None) -> bool:
    ours, theirs = island.problem, evidence.problem if evidence else island.problem
    return (
        ours.network.n_nodes == theirs.network.n_nodes
        and np.array_equal(ours.indexing.kind, theirs.indexing.kind)
        and np.array_equal(ours.indexing.site, theirs.indexing.site)
        and np.array_equal(ours.meter_value, theirs.meter_value)
    )


def _accepted(
    head: Record,
    statements: list[Record],
    points: list[ComplexArray],
    hints: Sequence[Hinted],
    rules: list[checker.Rule],
) -> Record:
    """The whole proof, with the first hints for each island that the checker accepts."""
    islands = []
    for statement, point, hinted, rule in zip(statements, points, hints, rules, strict=True):
        tried: list[checker.Verdict] = []
        for choice in _choices(hinted, tried):
            island = statement | {"point": point_rows(point), "hints": choice}
            tried.append(checker.check(head | {"islands": [island]}, [rule]))
            if not tried[-1].fault:
                break
        else:
            raise _RejectedError(max(tried, key=lambda verdict: verdict.lower_bound))
        islands.append(island)
    proof = head | {"islands": islands}
    if len(islands) > 1 and (whole := checker.check(proof, rules)).fault:
        raise _RejectedError(whole)
    return proof


def _choices(hinted: Hinted, tried: list[checker.Verdict]) -> Iterator[Record | None]:
    """The hints as they are, then with ever larger shifts while the bound is short of the level."""
    yield hinted and hinted[0]
    for share in _SHIFTS:
        last = tried[-1]
        if hinted and last.lower_bound + last.tolerance / 10 < hinted[0]["level"]:
            yield shifted(*hinted, share * float(last.tolerance))
