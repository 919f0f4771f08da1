"""Whether the best fit is a plausible one."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from certsync.errors import Notice
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem, chi_square_limit
from certsync.estimation.solve.stopping import implausible
from certsync.grid.places import name_buses


@dataclass(frozen=True)
class ChiSquare:
    """The test of the objective against Gaussian noise of the stated sigmas, at the 1% level.

    With no degrees of freedom nothing can be tested: `p_value` and `threshold` are then None.
    """

    degrees_of_freedom: int
    threshold: float | None
    p_value: float | None
    passed: bool


def chi_square(objective: float, freedom: int) -> ChiSquare:
    if not freedom:
        return ChiSquare(0, None, None, True)
    threshold = chi_square_limit(freedom)
    return ChiSquare(freedom, threshold, float(chdtrc(freedom, objective)), objective <= threshold)


def explain_fit(problem: WlsProblem, solution: Solution, test: ChiSquare) -> tuple[Notice, ...]:
    """Warnings for the user, in plain words."""
    if not solution.feasible:
        cause = "They may contradict each other or the exact magnitudes"
        if problem.feasible(solution.predicted):
            cause = "Their residuals are tiny here, but meeting them may change the fit greatly"
        text = (
            "No state was found that meets every exact power (sigma 0), so feasibility is "
            f"unsettled. {cause}: give the less certain ones a sigma."
        )
        return (Notice("infeasible", text),)
    warnings = []
    if not solution.converged:
        warnings.append(Notice("not converged", "Newton's method stopped before it converged."))
    odd = implausible(solution.voltage)
    if np.count_nonzero(odd) and (buses := problem.network.buses_at(odd)):
        u = np.abs(solution.voltage[odd])
        text = (
            f"The magnitude is implausible at {name_buses(buses)}, as far out as "
            f"{u[np.argmax(np.abs(np.log(u)))]:.3g} per unit. Check the meters there, or add a "
            "voltage meter."
        )
        warnings.append(Notice("implausible magnitude", text))
    if test.threshold is None or solution.objective <= 2 * test.threshold:
        return tuple(warnings)

    indexing = problem.indexing
    if (
        indexing.held.all()
        and problem.exact[indexing.quantity_index][problem.meter_weight > 0].any()
    ):
        text = (
            f"The objective, {solution.objective:.6g}, is far above its expected size of "
            f"{test.degrees_of_freedom}. Magnitudes fixed at noisy readings can put the angles "
            "degrees from the truth: let the magnitudes be free."
        )
        warnings.append(Notice("noisy fixed magnitudes", text))
    return tuple(warnings)
