"""Faults of the case: a branch or switch in another state, or a wrong tap or phase shift.

A regression of the residuals on each fault's columns picks out the few that are worth a trial.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.errors import UnobservableError
from certsync.estimation.diagnostics.fault_columns import banks, tap_at_to_end
from certsync.estimation.diagnostics.no_load import no_load_state
from certsync.estimation.diagnostics.trials import (
    MARGIN,
    ROUGHNESS,
    Cause,
    Explanation,
    Trial,
    local_fit,
)
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import pose
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.network import Network
from certsync.grid.open_links import ADMITTANCES, Link, open_links, with_link
from certsync.grid.places import describe_branch, name_branches

_SHORTLIST, _MOST_TRIALS = 8, 3
_HANDICAP = 4.0  # by chance alone, each number that is fitted takes up to this off the objective
_LARGEST_TAP_ERROR = 0.3
_LARGE_SHIFT, _WRECKING_SHIFT = np.radians([10, 25])
_LEAK = 1e-7  # an open branch keeps this share of its admittance, and so the islands stay


class Promise(NamedTuple):
    """What one fault would do for the linearized fit."""

    gain: float
    which: int  # the branch, bank or link
    size: float  # of the fault along its first column
    column: RealArray  # that column, less what the state absorbs


def branch_faults(base: Trial, least_gain: float) -> Iterator[Explanation]:
    """Trials of the faults that promise to take the most, and this much, off the objective."""
    if base.residuals is None or not base.network.n_branches:
        return
    columns = base.fault_columns
    taps = _promises(base, columns.taps, 1, least_gain)
    taps = [tap for tap in taps if abs(tap.size) < _LARGEST_TAP_ERROR]
    shifts = _promises(base, columns.shifts, 1, least_gain)
    opens, links = _open_promises(base, least_gain), _promises(base, columns.links, 4, least_gain)
    most = max((promise.gain for promise in (*taps, *shifts, *opens, *links)), default=0)
    bar = 0.9 * most - MARGIN
    for tap in [tap for tap in taps if tap.gain > bar][:_MOST_TRIALS]:
        yield _retapped(base, tap)
    for shift in [shift for shift in shifts if shift.gain > bar][:_MOST_TRIALS]:
        yield _shifted(base, shift)
    yield from _until_restored(base, (_opened(base, p.which) for p in opens if p.gain > bar))
    # A link that closed as another branch opened explains only a part.
    closed = (_closed(base, open_links(base.network)[p.which]) for p in links if p.gain > bar / 2)
    yield from _until_restored(base, (found for found in closed if found))


def large_shifts(base: Trial) -> Iterator[Explanation]:
    """Trials of shifts so wrong that they wreck the state, such as that of another vector group.

    They are screened at no load, where the true angle across every impedance is near enough. Shifts
    that do not cancel round a loop are taken out of the network, and count to first order.
    """
    network, meters = base.network, base.meters
    if not len(banks(network).whole):
        return
    state, excess = no_load_state(network, meters)
    framed = kinds.metered_phase(network, meters.kind, meters.site).any()
    if not (framed or np.abs(excess).max() > _WRECKING_SHIFT):
        return
    turn, branches = np.exp(1j * excess), np.arange(network.n_branches)
    y = _two_ports(network, branches) * [np.ones(len(turn)), turn.conj(), turn, np.ones(len(turn))]
    unloaded = _with_branches(network, branches, y)
    seen = meters.select(kinds.each(meters.kind, lambda k: k.quantity != Quantity.CURRENT))
    problem = pose(unloaded, seen)
    idle = Trial(unloaded, seen, problem, evaluate(problem, state))
    if idle.linear is None:
        return
    by_theta = idle.fault_columns.ratios[:, network.n_branches :]
    stated = by_theta @ np.where(tap_at_to_end(network), -excess, excess)
    residual = idle.linear.covariance.residual(idle.linear.residual - stated)
    columns = sp.csc_array(by_theta @ banks(network).members.T)
    shifts = _promises(idle, columns, 1, base.outlier_cost, residual, _LARGE_SHIFT)
    trials = (_shifted(base, shift) for shift in shifts if shift.gain > 0.9 * shifts[0].gain)
    yield from _until_restored(base, trials)


def _promises(
    base: Trial,
    columns: sp.csc_array,
    width: int,
    least_gain: float,
    residual: RealArray | None = None,
    least_size: float = 0.0,
) -> list[Promise]:
    """The best first, of the faults that have `width` columns each, side by side."""
    assert base.residuals is not None
    fit, residual = base.residuals.fit, base.residuals.residual if residual is None else residual
    pulls, squares = columns.T @ residual, 1 + base.unabsorbed(columns)
    large = np.abs(pulls) * ROUGHNESS >= least_size * squares
    score = np.where(large, pulls**2 / squares, 0).reshape(-1, width).sum(axis=1)
    found = []
    for k in np.argsort(-score)[:_SHORTLIST].tolist():
        if score[k] > least_gain / ROUGHNESS:
            own = columns[:, width * k : width * (k + 1)].T.toarray()
            own = np.array([fit.covariance.residual(column) for column in own])
            pull = own @ residual
            size = np.linalg.lstsq(own @ own.T + np.eye(width), pull, rcond=None)[0]
            found.append(Promise(pull @ size - width * _HANDICAP, k, size[0], own[0]))
    found = [p for p in found if p.gain > least_gain and abs(p.size) >= least_size]
    return sorted(found, key=lambda promise: -promise.gain)


def _open_promises(base: Trial, least_gain: float) -> list[Promise]:
    in_pairs = np.arange(2 * base.network.n_branches).reshape(2, -1).T.ravel()
    return _promises(base, base.fault_columns.ratios[:, in_pairs], 2, least_gain)


def _until_restored(base: Trial, trials: Iterator[Explanation]) -> Iterator[Explanation]:
    """First order hardly tells the branches of a loop apart, so more are tried if need be."""
    restored = False
    for count, explanation in enumerate(trials, 1):
        yield explanation
        restored |= explanation.trial.objective <= base.limit
        if count >= (_MOST_TRIALS if restored else 2 * _MOST_TRIALS):
            return


def _retapped(base: Trial, promise: Promise) -> Explanation:
    network, taps = base.network, base.network.taps
    branches, signs = banks(network).branches(promise.which)
    trial, rho, error = _fit_ratio(base, promise, 1)
    branch = int(branches[0])
    stated = taps.ratio[branch] if taps and taps.ratio[branch] else 1.0
    ratio, digits = float(stated * np.exp(signs[0] * rho)), 3 if error > 2e-4 else 4
    found = f"{ratio:.{digits}f} (give or take {max(2 * error * ratio, 1e-4):.{digits}f})"
    text = f"{_looks_like('tap', network, branches)} {found}, not {stated:.5g}"
    if taps and np.isfinite(taps.step[branch]):
        position = taps.position[branch]
        moved = round(position + (ratio - stated) / taps.step[branch], 1) + 0.0
        text += f": a {network.labels.tap_position} of {moved:g}, not {position:g}"
    elif taps and taps.relative:
        side = network.labels.side_names()[int(taps.at_to_end[branch]), branch]
        text += f", relative to the net's ratio on the {side} side"
    cause = Cause("tap", text, branch, value=ratio)
    return Explanation(cause, trial, _HANDICAP, _ends(network, branch))


def _shifted(base: Trial, promise: Promise) -> Explanation:
    network = base.network
    branches, signs = banks(network).branches(promise.which)
    trial, theta, error = _fit_ratio(base, promise, 1j)
    branch = int(branches[0])
    change = signs[0] * (-theta if tap_at_to_end(network)[branch] else theta)
    stated = network.phase_shift[branch]
    shift, stated, error = np.degrees([np.angle(np.exp(1j * (stated + change))), stated, error])
    text = (
        f"{_looks_like('phase shift', network, branches)} {shift:.2f} degrees (give or take "
        f"{max(2 * error, 0.01):.2f}), not {round(stated, 4) + 0.0:g}"
    )
    cause = Cause("phase shift", text, branch, value=float(shift))
    # Transformers in series fit alike. One that is known to shift is the likelier.
    handicap = _HANDICAP / 2 if abs(stated) > 1 else _HANDICAP
    return Explanation(cause, trial, handicap, _ends(network, branch), float(error))


def _looks_like(noun: str, network: Network, branches: IntArray) -> str:
    first = describe_branch(network, int(branches[0]))
    if len(branches) == 1:
        return f"The {noun} of {first} looks like"
    together = f"The {noun}s of {name_branches(network, branches)} seem to be off together"
    return f"{together}. That of {first} looks like"


def _fit_ratio(base: Trial, promise: Promise, unit: complex) -> tuple[Trial, float, float]:
    """The fit with a bank's ratio times exp(unit x), the best x, and its standard error.

    These are Gauss-Newton steps. After a long one, the state and the column are made afresh.
    """
    network, (branches, signs) = base.network, banks(base.network).branches(promise.which)
    at_to, limit = tap_at_to_end(network)[branches], _LARGEST_TAP_ERROR if unit == 1 else np.inf
    trial, x, step, column = base, 0.0, promise.size, promise.column
    for _ in range(5):
        x = float(np.clip(x + step, -limit, limit))
        ratio = np.exp(unit * x * signs)
        ratio_f, ratio_t = np.where(at_to, 1, ratio), np.where(at_to, ratio, 1)
        scale = [a.conj() * b for a in (ratio_f, ratio_t) for b in (ratio_f, ratio_t)]
        changed = _with_branches(network, branches, _two_ports(network, branches) / scale)
        far = unit != 1 and abs(step) > _LARGE_SHIFT / 2
        trial = local_fit(changed, base.meters, None if far else trial.solution.voltage)
        if far:
            if trial.linear is None:
                break
            own = trial.fault_columns.ratios[:, network.n_branches + branches] @ signs
            column = trial.linear.covariance.residual(own)
        meters = base.meters
        residual = kinds.residual(meters.kind, meters.value, trial.predicted) / meters.sigma
        step = float(column[: len(meters)] @ residual / (column @ column))
        if abs(step) * np.linalg.norm(column) < 0.3:
            break
    return trial, x, float(1 / np.linalg.norm(column))


def _opened(base: Trial, branch: int) -> Explanation:
    """Open at both ends; if that helps but the branch has charging, at either end alone too."""
    network, meters, nodes = base.network, base.meters, _ends(base.network, branch)
    ends = network.n_nodes + branch + np.array([0, network.n_branches])
    # The angle of no current is arbitrary.
    angles = np.flatnonzero(np.isin(meters.site, ends) & kinds.each(meters.kind, lambda k: k.wraps))
    y_ff, y_ft, y_tf, y_tt = y = _two_ports(network, branch)
    leak, name = _LEAK * y, _capital(describe_branch(network, branch))

    def opened(y: ComplexArray, start: Trial, where: str, handicap: float) -> Explanation:
        trial = local_fit(
            _with_branches(network, branch, y), meters, start.solution.voltage, angles
        )
        text = f"{name} looks open{where}, but the case has it in service"
        return Explanation(Cause("open branch", text, branch), trial, handicap, nodes)

    found = [both := opened(leak, base, "", 0.0)]
    determinant = y_ff * y_tt - y_ft * y_tf
    charged = y_ff and y_tt and abs(determinant) > _LEAK * abs(y_ff * y_tt)
    if charged and both.trial.objective < base.objective - base.outlier_cost:
        for end, left in zip(ends, ([0, 0, 0, 1 / y_ff], [1 / y_tt, 0, 0, 0]), strict=True):
            side = network.labels.side_names().ravel()[end - network.n_nodes]
            y = leak + determinant * np.array(left)
            found.append(opened(y, both.trial, f" at its {side} end", MARGIN))
    return min(found, key=lambda explanation: explanation.cost)


def _closed(base: Trial, link: Link) -> Explanation | None:
    """Closed; and if that does not restore the fit, with a branch opened in its place too."""
    network, meters = with_link(base.network, base.meters, link)
    try:
        require_observable(pose(network, meters))
    except UnobservableError:
        return None
    state = "open" if link.is_switch else "out of service"
    text = f"{_capital(link.name)} looks closed, but the case has it {state}"
    trial = local_fit(network, meters)
    alone = Explanation(Cause("closed branch", text, link.branch), trial, 0.0, link.nodes)
    if trial.objective <= base.limit or trial.residuals is None:
        return alone
    without_worst = trial.worst.objectives[:2].min()
    opens = _open_promises(trial, max(base.outlier_cost, 0.8 * (trial.objective - without_worst)))
    others = [p.which for p in opens if p.which < base.network.n_branches]
    tried = list(_until_restored(base, (_opened(trial, branch) for branch in others)))
    best = min(tried, key=lambda explanation: explanation.cost, default=alone)
    if best.cost + MARGIN >= without_worst:
        return alone
    cause = replace(
        alone.cause, text=f"{text}. Besides, {best.cause.text[0].lower()}{best.cause.text[1:]}"
    )
    return Explanation(
        cause, best.trial, best.handicap + base.outlier_cost, (*link.nodes, *best.nodes)
    )


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


def _ends(network: Network, branch: int) -> tuple[int, int]:
    return int(network.from_node[branch]), int(network.to_node[branch])


def _two_ports(network: Network, branches: int | IntArray) -> ComplexArray:
    return np.array([getattr(network, name)[branches] for name in ADMITTANCES])


def _with_branches(network: Network, branches: int | IntArray, y: ComplexArray) -> Network:
    columns = {name: getattr(network, name).copy() for name in ADMITTANCES}
    for column, value in zip(columns.values(), y, strict=True):
        column[branches] = value
    return replace(network, **columns)
