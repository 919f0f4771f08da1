"""The same grid and meters, handed to power-grid-model and to pandapower.

Each builder takes a network and a first snapshot of voltage and power meters. It returns a function
that loads snapshots and gives back the call to time, which yields their node voltages. Conversion
and loading are thus never counted against a peer.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

import certsync as cs

Loader = Callable[[Sequence[cs.Measurements]], Callable[[], np.ndarray]]
NO_METER = 1e4  # the sigma, in per unit, that stands for the missing half of a pair


def _by_site(
    network: cs.Network, snapshots: Sequence[cs.Measurements]
) -> tuple[np.ndarray, np.ndarray]:
    """Values and sigmas by kind, snapshot and site; the sigma is NaN where there is no meter."""
    value = np.zeros((3, len(snapshots), network.n_sites))
    sigma = np.full(value.shape, np.nan)
    for k, meters in enumerate(snapshots):
        value[meters.kind, k, meters.site] = meters.value
        sigma[meters.kind, k, meters.site] = meters.sigma
    return value, sigma


def _branches(network: cs.Network) -> tuple[np.ndarray, ...]:
    """From node, to node, series admittance, total shunt admittance, and complex tap."""
    live = network.in_service
    ff, ft, tf, tt = (y[live] for y in (network.y_ff, network.y_ft, network.y_tf, network.y_tt))
    tap = np.sqrt(np.abs(tt / ff)) * np.exp(0.5j * np.angle(ft / tf))
    series = -tf * tap
    return network.from_node[live], network.to_node[live], series, 2 * (tt - series), tap


def power_grid_model(network: cs.Network, first: cs.Measurements) -> Loader:
    """Newton-Raphson on generic branches, at a base impedance of one ohm."""
    import power_grid_model as pgm

    volt, watt, n, next_id = 1e4, 1e8, network.n_nodes, 0

    def table(name: str, count: int, **columns: object) -> np.ndarray:
        nonlocal next_id
        array = pgm.initialize_array("input", name, count)
        for key, value in {"id": next_id + np.arange(count), **columns}.items():
            array[key] = value
        next_id += count
        data[name] = array
        return array["id"]

    data: dict[str, np.ndarray] = {}
    nodes, (f, t, series, shunt, tap) = table("node", n, u_rated=volt), _branches(network)
    ends = {"from_node": f, "to_node": t, "from_status": 1, "to_status": 1}
    circuit = {"r1": (1 / series).real, "x1": (1 / series).imag, "g1": shunt.real, "b1": shunt.imag}
    branch = np.zeros(network.n_branches, dtype=int)
    branch[network.in_service] = table(
        "generic_branch", len(f), **ends, **circuit, k=np.abs(tap), theta=np.angle(tap)
    )
    at = np.flatnonzero(network.shunt)
    y = network.shunt[at]
    table("shunt", len(at), node=at, status=1, g1=y.real, b1=y.imag, g0=0, b0=0)
    # A node with no appliance is how it is told of an exact zero injection.
    sigma = _by_site(network, [first])[1][:, 0]
    is_source = np.isin(nodes, network.reference_nodes)
    is_other = ~is_source & (sigma[1, :n] != 0)
    device = np.zeros(n, dtype=int)
    device[is_source] = table("source", is_source.sum(), node=nodes[is_source], status=1, u_ref=1)
    device[is_other] = table("sym_gen", is_other.sum(), node=nodes[is_other], status=1, type=0)
    voltages, powers = np.flatnonzero(sigma[0] > 0), np.flatnonzero((sigma[1:] > 0).any(axis=0))

    def readings(snapshots: Sequence[cs.Measurements]) -> dict[str, dict[str, np.ndarray]]:
        value, sigma = _by_site(network, snapshots)
        u, u_sigma = volt * value[0][:, voltages], volt * sigma[0][:, voltages]
        (p, q), s = watt * value[1:, :, powers], sigma[1:, :, powers]
        p_sigma, q_sigma = watt * np.nan_to_num(s, nan=NO_METER)
        pairs = {"p_measured": p, "q_measured": q, "p_sigma": p_sigma, "q_sigma": q_sigma}
        return {
            "sym_voltage_sensor": {"u_measured": u, "u_sigma": u_sigma},
            "sym_power_sensor": pairs,
        }

    terminal = pgm.MeasuredTerminalType
    at_nodes = np.where(is_source, terminal.source, terminal.generator)
    at_ends = np.repeat([terminal.branch_from, terminal.branch_to], len(branch))
    where = {
        "sym_voltage_sensor": {"measured_object": voltages},
        "sym_power_sensor": {
            "measured_object": np.concatenate([device, branch, branch])[powers],
            "measured_terminal_type": np.append(at_nodes, at_ends)[powers],
        },
    }
    ids = {}
    for name, columns in readings([first]).items():
        count = len(where[name]["measured_object"])
        ids[name] = table(name, count, **where[name], **{k: v[0] for k, v in columns.items()})
    model = pgm.PowerGridModel(data)

    def solve(**batch: object) -> np.ndarray:
        node = model.calculate_state_estimation(
            calculation_method="newton_raphson",
            output_component_types=["node"],
            max_iterations=50,
            **batch,
        )["node"]
        return np.atleast_2d(node["u_pu"] * np.exp(1j * node["u_angle"]))

    def load(snapshots: Sequence[cs.Measurements]) -> Callable[[], np.ndarray]:
        update = {}
        for name, columns in readings(snapshots).items():
            update[name] = pgm.initialize_array("update", name, (len(snapshots), len(ids[name])))
            for key, value in {"id": ids[name], **columns}.items():
                update[name][key] = value
        if len(snapshots) > 1:
            return lambda: solve(update_data=update, threading=-1)
        model.update(update_data={name: rows[0] for name, rows in update.items()})
        return solve

    return load


def pandapower(network: cs.Network, first: cs.Measurements) -> Loader:
    """WLS on a net with the same Ybus: series impedances, shifters, and the rest as shunts.

    It takes meters at buses only.
    """
    import pandapower as pp
    import pandas as pd
    from pandapower.estimation import estimate

    n, base = network.n_nodes, network.base_mva
    net = pp.create_empty_network(sn_mva=base)
    buses = pp.create_buses(net, n, vn_kv=110.0)
    f, t, series, _, tap = _branches(network)
    z, shift = np.abs(tap) / series, np.angle(tap, deg=True)
    plain = np.abs(shift) < 1e-10
    pp.create_impedances(net, f[plain], t[plain], z[plain].real, z[plain].imag, base)
    for k in np.flatnonzero(~plain):
        percent = 100 * z[k].real, 100 * np.copysign(abs(z[k]), z[k].imag)
        pp.create_transformer_from_parameters(
            net, f[k], t[k], base, 110.0, 110.0, *percent, 0, 0, shift_degree=shift[k]
        )
    rest = network.ybus.diagonal()
    np.subtract.at(rest, np.append(f, t), np.tile(1 / z, 2))
    pp.create_shunts(net, buses, q_mvar=-base * rest.imag, p_mw=base * rest.real)
    # Its flat start runs a DC power flow where a transformer shifts phase: give it the loads.
    pp.create_sgens(net, buses, base * network.injection.real, base * network.injection.imag)
    for node in network.reference_nodes:
        pp.create_ext_grid(net, node)
    columns = net.measurement.dtypes
    warnings.filterwarnings("ignore", module="pandapower")  # pandas' advice to it, on every call

    def solve() -> np.ndarray:
        if not estimate(net, init="flat", zero_injection=None)["success"]:
            raise RuntimeError("no convergence")
        state = net.res_bus_est
        return (state.vm_pu * np.exp(1j * np.radians(state.va_degree))).to_numpy()[None]

    def load(snapshots: Sequence[cs.Measurements]) -> Callable[[], np.ndarray]:
        (meters,) = snapshots
        scale = np.where(meters.kind == 0, 1, -base)
        table = {
            "measurement_type": np.array(["v", "p", "q"])[meters.kind],
            "element_type": "bus",
            "element": meters.site,
            "value": scale * meters.value,
            "std_dev": np.abs(scale) * meters.sigma,
        }
        net.measurement = pd.DataFrame(table | {"name": None, "side": None}).astype(columns)
        return solve

    return load
