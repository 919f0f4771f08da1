"""Single steps of branch and prune on tiny boxes around a known state, which none may cut off.

Whole searches on ordinary meters would not show a fault in the rounding. So the grids of the mode
`full` get sigmas down to 1e-10 and exact meters, the threshold is the known state's own cost, and
that state often lies on the edge of its box. It is known in extended precision.

    python -m experiments.soundness.steps 100000
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

import certsync as cs
from certsync.estimation.bounds.boxes.box import ANGLE, close
from certsync.estimation.bounds.boxes.layout import Layout
from certsync.estimation.bounds.boxes.meters import pose_rows
from certsync.estimation.bounds.boxes.tree import Tree
from certsync.estimation.problem.wls import pose
from experiments.soundness.grids import draw
from experiments.soundness.model import IA, IM, LONG, VM, Meters, model_of

LOST = "the known state cut off"
_MOST_NODES, _BOXES_PER_GRID = 10, 50


def stiff_problem(seed: int):
    """A problem, a state as log-magnitudes and angles, its cost, and what it misses by; or None."""
    grid, rng = draw(seed, "full"), np.random.default_rng([17, seed])
    network, (kind, site, _, _) = grid.network, grid.meters
    if len(grid.islands) > 1 or network.n_nodes > _MOST_NODES:
        return None
    truth = grid.truth.astype(np.clongdouble)
    u = np.abs(grid.truth).astype(LONG)  # doubles, so that an exact voltage meter can read them
    state = np.array([np.log(u), np.angle(truth)])
    voltage = u * np.exp(1j * state[ANGLE])

    sigma = 10 ** rng.uniform(-10, -1, len(kind))
    sigma = np.where(rng.random(len(kind)) < rng.random(), sigma, 0.01)
    may_be_exact = (kind != IM) & (kind != IA)
    sigma[may_be_exact & (rng.random(len(kind)) < rng.choice([0, 0.2, 0.7]))] = 0
    value = model_of(network, Meters(kind, site, sigma, sigma)).readings(voltage).astype(float)
    value += rng.choice([0, 1, 5]) * sigma * rng.normal(size=len(kind))
    try:
        problem = pose(network, cs.Measurements(kind, site, value, sigma))
    except cs.CertsyncError:
        return None
    model = model_of(network, Meters(kind, site, value, sigma))
    miss, exact = np.zeros(len(problem.exact)), (sigma == 0) & (kind != VM)
    missed = (np.abs(model.residuals(voltage)) + model._change(voltage)).astype(float)
    np.maximum.at(miss, problem.indexing.quantity_index[exact], 1.001 * missed[exact])
    idle = problem.exact & (problem.indexing.degree == 1) & (problem.target == 0)
    miss[idle] = 2 * problem.predict(grid.truth)[idle] + 1e-9
    return problem, state, model.cost(voltage)[1], miss


def tiny_box(layout: Layout, differences: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    widths = 10 ** (
        rng.uniform(-12, 0) + rng.choice([0, 3]) * rng.uniform(-1, 0, differences.shape)
    )
    widths *= rng.random(widths.shape) > rng.choice([0, 0.02, 0.2])
    box = np.nextafter((differences + widths).astype(float), np.inf)
    box[:, np.arange(layout.n + 1), np.arange(layout.n + 1)] = 0
    if not len(layout.framed):
        box[ANGLE, 0, -1] = box[ANGLE, -1, 0] = 0
    return box


def trials(first_seed: int = 0) -> Iterator[tuple[int, Counter]]:
    """For box after box, its grid's seed and what became of it."""
    for seed in count(first_seed):
        if (drawn := stiff_problem(seed)) is None:
            continue
        (problem, state, cost, miss), rng = drawn, np.random.default_rng([19, seed])
        meters = pose_rows(problem, miss)
        layout = Layout(meters, problem.network.n_nodes)
        if not len(layout.framed):
            state[ANGLE] -= state[ANGLE, 0]
        x = np.pad(state, [(0, 0), (0, 1)])
        differences = x[:, :, None] - x[:, None, :]
        traits = {
            "boxes": True,
            "with exact powers": problem.has_constraints,
            "with angles or currents": problem.indexing.has_phasors,
            "with an admittance over 1e4": meters.size.max() > 1e4,
            "with a sigma under 1e-9": (meters.sigma[meters.sigma > 0] < 1e-9).any(),
        }
        for _ in range(_BOXES_PER_GRID):
            box = tiny_box(layout, differences, rng)
            with np.errstate(all="ignore"):
                kept, before = close(box), box.sum()
                kept = kept and Tree(meters, layout, box, cost).shrink(box) is not None
            outcome = {
                LOST: not (kept and (differences <= box + 1e-18).all()),
                "narrowed by half or more": box.sum() < before / 2,
            }
            yield seed, Counter(name for name, holds in (traits | outcome).items() if holds)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("boxes", type=int, nargs="?", default=100_000)
    total = Counter({LOST: 0})
    for seed, counts in islice(trials(), parser.parse_args().boxes):
        total.update(counts)
        if counts[LOST]:
            print(f"seed {seed}: {LOST}", file=sys.stderr)
    print(*(f"{name}: {number}" for name, number in total.items()), sep="\n")
    return int(total[LOST] > 0)


if __name__ == "__main__":
    sys.exit(main())
