"""Faults of the case: a branch that is really open, or a transformer at another tap.

To first order both are an ideal transformer of ratio exp(rho + j theta) put in at one end. A tap
is rho alone, and an open branch is whatever ratio stops its flow. So one regression of the
residuals on those two columns picks out, of all branches, the few that are worth a trial.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync.estimation.diagnostics.residuals import Linearization
from certsync.estimation.diagnostics.trials import (
    MARGIN,
    ROUGHNESS,
    Cause,
    Explanation,
    Trial,
    local_fit,
)
from certsync.grid import kinds
from certsync.grid.network import Network
from certsync.grid.places import describe_branch

_SHORTLIST, _MOST_TRIALS = 8, 3
_TAP_HANDICAP = 4.0  # a tap is fitted, so by chance alone it takes up to this off the objective
_LARGEST_TAP_ERROR = 0.3
_LEAK = 1e-7  # an open branch keeps this share of its admittance, and so the islands stay
_ADMITTANCES = "y_ff", "y_ft", "y_tf", "y_tt"


def branch_faults(base: Trial, least_gain: float) -> Iterator[Explanation]:
    """Trials of the faults that promise to take the most, and this much, off the objective."""
    network, m = base.network, base.network.n_branches
    if base.residuals is None or not m:
        return
    fit, residual = base.residuals.fit, base.residuals.residual
    columns = _ratio_columns(base, fit)
    rough = ((columns.T @ residual) ** 2 / (1 + base.unabsorbed(columns))).reshape(2, m)
    tapped = network.in_service & (network.taps.ratio > 0 if network.taps else False)
    scores = np.where(network.in_service, rough.sum(axis=0), 0), np.where(tapped, rough[0], 0)
    least_score = least_gain / ROUGHNESS
    shortlist = {int(b) for s in scores for b in np.argsort(-s)[:_SHORTLIST] if s[b] > least_score}

    promised: list[tuple[float, int, RealArray | None]] = []
    for branch in sorted(shortlist):
        pair = np.array(
            [fit.covariance.residual(c) for c in columns[:, [branch, m + branch]].T.toarray()]
        )
        pull, gram = pair @ residual, pair @ pair.T + np.eye(2)
        gain = pull @ np.linalg.lstsq(gram, pull, rcond=None)[0]
        promised.append((gain - 2 * _TAP_HANDICAP, branch, None))
        if tapped[branch] and abs(pull[0]) < _LARGEST_TAP_ERROR * gram[0, 0]:
            promised.append((pull[0] ** 2 / gram[0, 0] - _TAP_HANDICAP, branch, pair[0]))
    promised.sort(key=lambda option: -option[0])
    bar = max(least_gain, 0.9 * promised[0][0] - MARGIN) if promised else 0
    taps = [(b, column) for gain, b, column in promised if gain > bar and column is not None]
    opens = [b for gain, b, column in promised if gain > bar and column is None]
    for branch, column in taps[:_MOST_TRIALS]:
        yield _retapped(base, branch, column)
    # First order hardly tells the branches of a loop apart, so go on until the fit is restored.
    restored = False
    for count, branch in enumerate(opens[: 2 * _MOST_TRIALS]):
        if restored and count >= _MOST_TRIALS:
            break
        yield (opened := _opened(base, branch))
        restored |= opened.trial.objective <= base.limit


def _ratio_columns(base: Trial, fit: Linearization) -> sp.csc_array:
    """The weighted readings' derivatives by each branch's rho, then by each one's theta."""
    network, v, indexing = base.network, base.solution.voltage, base.problem.indexing
    n, m = network.n_nodes, network.n_branches
    current = network.site_admittance @ v
    at_to = network.taps.at_to_end if network.taps else np.zeros(m, dtype=bool)
    # Behind the ratio t the branch sees v / t, and its current there is passed on over conj(t).
    seen = np.where(
        at_to,
        np.array([network.y_ft, network.y_tt]) * v[network.to_node],
        np.array([network.y_ff, network.y_tf]) * v[network.from_node],
    ).ravel()
    passed = np.where(np.concatenate([~at_to, at_to]), current[n:], 0)
    ends = np.flatnonzero(network.site_node[n:] >= 0)
    change = -np.concatenate([(seen + passed)[ends], 1j * (seen - passed)[ends]])
    sites = np.concatenate([np.tile(n + ends, 2), np.tile(network.site_node[n + ends], 2)])
    which = np.tile(np.concatenate([ends % m, m + ends % m]), 2)
    by_site = sp.csr_array((np.tile(change, 2), (sites, which)), (network.n_sites, 2 * m))

    kind, site = indexing.kind, indexing.site
    at, through = v[network.site_node[site]], current[site]
    step = 1e-6 * np.abs(through) + 1e-9

    def slope(direction: complex) -> RealArray:
        ahead, behind = (kinds.reading(kind, at, through + s * direction) for s in (step, -step))
        return kinds.residual(kind, ahead, behind) / (2 * step)

    rows = sp.diags_array(fit.sqrt_weight * (slope(1) - 1j * slope(1j))) @ by_site[site]
    return sp.csc_array(rows.real)


def _retapped(base: Trial, branch: int, column: RealArray) -> Explanation:
    """Fit the tap by a few Gauss-Newton steps along its `column`, less what the state absorbs."""
    network, meters, taps = base.network, base.meters, base.network.taps
    assert taps is not None
    powers = np.array([0, 1, 1, 2] if taps.at_to_end[branch] else [2, 1, 1, 0])
    trial, rho, error = base, 0.0, 1 / np.linalg.norm(column)
    for _ in range(4):
        residual = kinds.residual(meters.kind, meters.value, trial.predicted) / meters.sigma
        step = error**2 * (column[: len(meters)] @ residual)
        if abs(step) < 0.3 * error and trial is not base:
            break
        rho = float(np.clip(rho + step, -_LARGEST_TAP_ERROR, _LARGEST_TAP_ERROR))
        changed = _with_branch(network, branch, _two_port(network, branch) * np.exp(-rho * powers))
        trial = local_fit(changed, meters, trial.solution.voltage)

    stated, ratio = taps.ratio[branch], float(taps.ratio[branch] * np.exp(rho))
    digits = 3 if error > 2e-4 else 4
    found = f"{ratio:.{digits}f} (give or take {max(2 * error * ratio, 1e-4):.{digits}f})"
    text = f"The tap of {describe_branch(network, branch)} looks like {found}, not {stated:.5g}"
    labels, position = network.labels, taps.position[branch]
    if np.isfinite(taps.step[branch]):
        moved = round(position + (ratio - stated) / taps.step[branch], 1) + 0.0
        text += f": a {labels.tap_position} of {moved:g}, not {position:g}"
    elif taps.relative:
        side = labels.side_names()[int(taps.at_to_end[branch]), branch]
        text += f", relative to the net's ratio on the {side} side"
    return Explanation(Cause("tap", text, branch, value=ratio), trial, _TAP_HANDICAP)


def _opened(base: Trial, branch: int) -> Explanation:
    """Open at both ends; if that helps but the branch has charging, at either end alone too."""
    network, meters = base.network, base.meters
    ends = network.n_nodes + branch + np.array([0, network.n_branches])
    # The angle of no current is arbitrary.
    angles = np.flatnonzero(np.isin(meters.site, ends) & kinds.each(meters.kind, lambda k: k.wraps))
    y_ff, y_ft, y_tf, y_tt = y = _two_port(network, branch)
    leak, name = _LEAK * y, describe_branch(network, branch)
    text = f"{name[0].upper()}{name[1:]} looks open{{}}, but the case has it in service"

    both = local_fit(_with_branch(network, branch, leak), meters, base.solution.voltage, angles)
    best = Explanation(Cause("open branch", text.format(""), branch), both)
    determinant = y_ff * y_tt - y_ft * y_tf
    charged = y_ff and y_tt and abs(determinant) > _LEAK * abs(y_ff * y_tt)
    if charged and both.objective < base.objective - base.outlier_cost:
        for end, left in zip(ends, ([0, 0, 0, 1 / y_ff], [1 / y_tt, 0, 0, 0]), strict=True):
            changed = _with_branch(network, branch, leak + determinant * np.array(left))
            side = network.labels.side_names().ravel()[end - network.n_nodes]
            cause = Cause("open branch", text.format(f" at its {side} end"), branch)
            one = Explanation(
                cause, local_fit(changed, meters, both.solution.voltage, angles), MARGIN
            )
            best = min(best, one, key=lambda explanation: explanation.cost)
    return best


def _two_port(network: Network, branch: int) -> ComplexArray:
    return np.array([getattr(network, name)[branch] for name in _ADMITTANCES])


def _with_branch(network: Network, branch: int, y: ComplexArray) -> Network:
    columns = {name: getattr(network, name).copy() for name in _ADMITTANCES}
    for column, value in zip(columns.values(), y, strict=True):
        column[branch] = value
    return replace(network, **columns)
