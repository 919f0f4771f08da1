"""The semidefinite relaxation of (P), solved by a conic solver."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import lowest_mode
from certsync.errors import InputError, SolverError
from certsync.linalg.form import HermitianForm
from certsync.sync.chordal import Clique, block_cost, block_program, clique_tree
from certsync.sync.duality import slack_form
from certsync.sync.problem import PhaseProblem, gram_form, row_form
from certsync.sync.relaxation import Options, Relaxation, rounded, unit_rows
from certsync.sync.tolerance import exact_fit, scale

SOLVERS = ("SCS", "CLARABEL", "MOSEK")

_ACCURACY = 1e-7
_MAX_ROUNDS = 20
_MAX_SETBACKS = 4  # rounds that fail, or do not halve the gap
_FIRST_BUDGET = 150  # iterations of SCS in a round; each setback doubles it
# Sizes beyond which merely setting up the solver takes minutes or many gigabytes.
_MOST_COEFFICIENTS = 8e6
_MOST_CLARABEL_ENTRIES = 1e8
_MOST_TEXTBOOK_PHASORS = 500
_MOST_DENSE_PHASORS = 1000
# Rough rates on one core, from grids of 14 to 1,354 buses. MOSEK is assumed as quick as SCS.
_SECONDS_PER_COEFFICIENT = {"SCS": 1.2e-5, "CLARABEL": 8e-5, "MOSEK": 1.2e-5}
_SECONDS_PER_POSING_STEP = 5e-5


class RefusedError(SolverError):
    """The solver was not started: it is not available, or the problem is too large for it."""


def solve_first_order(
    problem: PhaseProblem,
    solver: str,
    time_limit: float,
    rng: np.random.Generator,
    tolerance: float | None,
    options: Options,
    *,
    scaled: bool,
) -> Relaxation:
    """`solve_sdp` at order 1."""
    solver, cliques = _plan(problem, solver, scaled=scaled, time_limit=time_limit)
    from certsync.sync.conic import solve_textbook

    deadline = time.monotonic() + time_limit
    with naming_the_time_limit(deadline, time_limit):
        if scaled:
            found = _solve_in_rounds(problem, cliques, solver, deadline, tolerance, options)
        else:
            found = solve_textbook(problem, solver, deadline, options)[:3]
    return rounded(problem, *found, rng, tolerance)


@contextmanager
def naming_the_time_limit(deadline: float, time_limit: float) -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        if time.monotonic() < deadline:
            raise
        raise SolverError(f"{error} at the time limit of {time_limit:g} s") from None


def solver_name(solver: str) -> str:
    """One of SOLVERS, or "AUTO"."""
    if (name := str(solver).upper()) not in ("AUTO", *SOLVERS):
        raise InputError(f"unknown SDP solver {solver!r}; choose from auto, {', '.join(SOLVERS)}")
    return name


def choose_solver(solver: str, quickest: str) -> str:
    """The solver to run. "auto" is the `quickest` for the form posed, or SCS for want of MOSEK."""
    name = solver_name(solver)
    chosen = quickest if name == "AUTO" else name
    obstacle = mosek_obstacle() if chosen == "MOSEK" else None
    if obstacle and name == "MOSEK":
        raise RefusedError(f"{obstacle}; or choose the solver SCS, which needs no licence")
    return "SCS" if obstacle else chosen


def expected_seconds(problem: PhaseProblem, solver: str) -> float:
    """Roughly how long `solve_first_order` takes. Raises RefusedError where that would."""
    solver, cliques = _plan(problem, solver, scaled=True, time_limit=np.inf)
    return _SECONDS_PER_COEFFICIENT[solver] * _coefficients(cliques) + posing(cliques, solver)


def posing(cliques: list[Clique], solver: str) -> float:
    """The seconds that cvxpy spends on MOSEK's behalf: a step for each variable and each block."""
    steps = len(cliques) * sum(clique.size**2 for clique in cliques)
    return _SECONDS_PER_POSING_STEP * steps if solver == "MOSEK" else 0.0


def check_posing(cliques: list[Clique], solver: str, time_limit: float) -> None:
    """Refuse a solve whose time would all go in posing it, which nothing can interrupt."""
    if (seconds := posing(cliques, solver)) > max(time_limit, 1):
        raise RefusedError(
            f"cvxpy needs about {seconds:.0f} s to pose these {len(cliques)} blocks for {solver}, "
            f"and the time limit is {time_limit:g} s; raise it, or choose the solver auto"
        )


def mosek_obstacle() -> str | None:
    """Why MOSEK cannot solve an SDP here, if it cannot. cvxpy lists it even without a licence."""
    try:
        import mosek
    except (ImportError, OSError):
        return "MOSEK is not installed: install the package mosek, and a licence for it"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
            environment.checkoutlicense(mosek.feature.pton)
    except mosek.Error as error:
        return (
            f"MOSEK has no usable licence (its error {int(error.errno)}): put one in "
            "~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE"
        )
    return None


def _plan(
    problem: PhaseProblem, solver: str, *, scaled: bool, time_limit: float
) -> tuple[str, list[Clique]]:
    solver = choose_solver(solver, quickest="SCS" if scaled else "MOSEK")
    cliques = posable_cliques(problem, solver, scaled=scaled)
    if scaled:
        check_posing(cliques, solver, time_limit)
    return solver, cliques


def _coefficients(cliques: list[Clique]) -> float:
    return sum(
        c.own * c.size**2 + ((c.size - c.own) * cliques[c.parent].size) ** 2 / 4 for c in cliques
    )


def cliques_of(problem: PhaseProblem, cost: Callable[[int], float] = block_cost) -> list[Clique]:
    """Of C*C. A large dense problem, which no solver takes, is one clique and does not form C."""
    if problem.n > _MOST_DENSE_PHASORS and not isinstance(gram_form(problem), HermitianForm):
        return _one_clique(problem.n)
    return clique_tree(row_form(problem).analysis, cost)


def _one_clique(n: int) -> list[Clique]:
    return [Clique(np.arange(n), n, -1)]


def posable_cliques(problem: PhaseProblem, solver: str, *, scaled: bool) -> list[Clique]:
    """The blocks of the SDP. Raises RefusedError if they are too large for this solver."""
    cliques = cliques_of(problem) if scaled else _one_clique(problem.n)
    coefficients = _coefficients(cliques)
    # Clarabel keeps a dense square matrix over the entries of each real block.
    entries = sum(4 * clique.size**4 for clique in cliques) if solver == "CLARABEL" else 0
    fits = coefficients <= _MOST_COEFFICIENTS if scaled else problem.n <= _MOST_TEXTBOOK_PHASORS
    if not fits or entries > _MOST_CLARABEL_ENTRIES:
        largest = max(clique.size for clique in cliques)
        raise RefusedError(
            f"the SDP is too large for {solver} ({problem.n} phasors, in blocks of up to "
            f"{largest}); the staircase solves the same relaxation at this size"
        )
    return cliques


def _solve_in_rounds(
    problem: PhaseProblem,
    cliques: list[Clique],
    solver: str,
    deadline: float,
    tolerance: float | None,
    options: Options,
) -> tuple[ComplexArray, RealArray, int]:
    """The best X and y of several solves, each scaled by the best slack of those before.

    C*C and C*C - Diag(y) pose the same SDP. The first is a good scale only while y is small. The
    second, kept definite by a margin proportional to the duality gap, is like a point on the
    central path, where the SDP looks well conditioned even to a first-order solver.
    """
    from certsync.sync.conic import solve_blocks

    factor, multipliers, margin = None, np.zeros(problem.n), 0.0
    upper, lower, iterations, setbacks = np.inf, -np.inf, 0, 0
    for _ in range(_MAX_ROUNDS):
        began, gap, done = time.monotonic(), upper - lower, False
        program = block_program(row_form(problem).with_diagonal(margin - multipliers), cliques)
        try:
            iterate = solve_blocks(program, solver, deadline, _FIRST_BUDGET * 2**setbacks, options)
        except SolverError as error:
            # Under a scale far below the optimum, the SDP looks infeasible. Come from above.
            failure, setbacks = error, setbacks + 1
            margin = 100 * margin or float(np.linalg.norm(problem.matrix.data) ** 2 / problem.n)
        else:
            iterations += iterate.iterations
            if (value := problem.objective(unit_rows(iterate.factor))) < upper:
                upper, factor = value, iterate.factor
            # An estimate, to steer by. The bound that is reported comes from `certify`.
            y = iterate.multipliers + lowest_mode(slack_form(problem, iterate.multipliers))[0]
            if y.sum() > lower:
                lower, multipliers = y.sum(), y
            stalled = upper - lower > gap / 2
            wanted = max(_ACCURACY * scale(problem, upper), exact_fit(problem) / 2)
            if tolerance is not None:
                wanted = min(wanted, tolerance / 2)
            accurate = upper - max(lower, 0) <= wanted
            done = accurate or (stalled and iterate.finished)
            margin, setbacks = 2 * (upper - lower) / problem.n, setbacks + stalled
        now = time.monotonic()
        if done or setbacks > _MAX_SETBACKS or now + (now - began) / 2 > deadline:
            break
    if factor is None:
        raise failure
    return factor, multipliers, iterations
