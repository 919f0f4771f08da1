"""Groups of exact meters of which one follows from the others, and agrees with them only nearly.

No state meets such a group exactly, so every bound on the states that do is true, and says nothing.
"""

import numpy as np

import certsync as cs
from experiments.soundness.model import IA, VA, VM, Meters, P, Q, readings, wrap

Group = list[tuple[int, int]]  # the kind and the site of each meter; the last is the redundant one


def add_redundant_group(
    rng: np.random.Generator, network: cs.Network, meters: Meters, truth: np.ndarray
) -> tuple[Meters, np.ndarray, tuple[str, str]]:
    """The meters with one more group, the state that they were read from, and its traits."""
    groups = _groups(rng, network)
    # A repeated meter is refused unless it agrees to the last digit, so few are drawn.
    shares = np.array([0.2 if name == "repeated meter" else 1 for name in groups])
    name = str(rng.choice(list(groups), p=shares / shares.sum()))
    kind, site = np.transpose(groups[name])
    if name == "pi and -pi":
        turn = np.pi - np.angle(truth[site[0]])
        truth, angles = truth * np.exp(1j * turn), np.isin(meters.kind, (VA, IA))
        turned = wrap(meters.value + turn).astype(float)
        meters = meters._replace(value=np.where(angles, turned, meters.value))

    zeros = np.zeros(len(kind))
    value = readings(network, Meters(kind, site, zeros, zeros), truth)
    # Half are near the most that still counts as feasible, where a multiplier gains the most.
    decade = rng.uniform(-9.5, -8.5) if rng.random() < 0.5 else rng.uniform(-16, -6)
    if name == "pi and -pi":
        value, decade = np.array([np.pi, -np.pi]), -15.6  # by the rounding of pi
    else:
        value[-1] += rng.choice([-1, 1]) * 10**decade
    repeated = ((meters.kind[:, None] == kind) & (meters.site[:, None] == site)).any(axis=1)
    keep = (meters.sigma > 0) | ~repeated  # noisy meters of the same quantities stay
    added = zip(meters, (kind, site, value, zeros), strict=True)
    low = 2 * int(decade // 2)
    traits = f"redundant: {name}", f"apart by 1e{low} to 1e{low + 2}"
    return Meters(*(np.append(old[keep], new) for old, new in added)), truth, traits


def add_fine_flow(
    rng: np.random.Generator, network: cs.Network, meters: Meters, truth: np.ndarray
) -> Meters:
    """Add P and Q of a tiny sigma on the first branch. Large weights make for large multipliers."""
    kind, site = np.array([P, Q]), np.full(2, network.n_nodes)
    sigma = np.full(2, 10 ** rng.uniform(-6.5, -4.5))
    value = readings(network, Meters(kind, site, sigma, sigma), truth) + rng.normal(0, sigma)
    return Meters(*map(np.append, meters, (kind, site, value, sigma)))


def _groups(rng: np.random.Generator, network: cs.Network) -> dict[str, Group]:
    """One group of each kind that the network allows, at random places."""
    n, count = network.n_nodes, network.n_branches
    bus, branch, power = int(rng.integers(n)), int(rng.integers(count)), int(rng.choice([P, Q]))
    at_bus = [*(n + np.flatnonzero(network.site_node[n:] == bus)), bus]
    near, far = n + branch, n + count + branch
    i, j = network.site_node[[near, far]]
    magnitudes, flow = [(VM, i), (VM, j)], [(P, near), (Q, near)]
    shunt = [(VM, bus)] if network.shunt[bus] else []
    groups = {
        "balance of P": [(P, site) for site in at_bus],
        "balance of Q": shunt + [(Q, site) for site in at_bus],
        "balance of P and Q": shunt + [(kind, site) for kind in (Q, P) for site in at_bus],
        "both ends of a branch": [(VM, i), *flow, (power, far)],
        "a magnitude by its flow": flow + magnitudes,
        "an angle by its flow": [*magnitudes, (power, near), (VA, i), (VA, j)],
        "pi and -pi": [(VA, bus)] * 2,
        "repeated meter": [(int(rng.choice([VM, P, Q, VA])), bus)] * 2,
    }
    if len(lossless := np.flatnonzero(network.y_tt.real == 0)):
        branch = int(rng.choice(lossless))
        groups["a lossless branch"] = [(P, n + branch), (P, n + count + branch)]
    return groups
