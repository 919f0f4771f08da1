"""Single instances that check the points where the paper and the numbers disagree."""

import numpy as np
import pandas as pd

import certsync as cs
from certsync.io.atomic import write_text
from certsync.study import solved_case
from experiments.presets import PAPER_TABLES, unit_weight_readings


def margin_checks(case):
    for name in dict.fromkeys(["case14", case]):
        margin = cs.guarantees(*unit_weight_readings(name)).margins
        yield f"{name}, every injection", {"rho": margin.observability, "sigma": margin.spectral}
    mask = np.isin(np.arange(solved_case("case14")[0].n_sites), [2, 4, 5, 6, 8, 9, 24, 25, 51])
    network, readings, truth = unit_weight_readings("case14", meters=mask)
    margin = cs.guarantees(network, readings, truth).margins
    result = cs.estimate(network, readings)
    values = {"rho": margin.observability, "sigma": margin.spectral}
    yield "case14, 9 meters", values | {"estimate's RMSE": degrees(result.voltage, truth)}


def truth_check(case):
    network, readings, truth = unit_weight_readings(case)
    values = {"K_u, paper": PAPER_TABLES[0].Ku_theory.get(case)}
    for name, voltage in {"power flow": truth, "stored": network.stored_voltage}.items():
        values[f"K_u, {name}"] = cs.guarantees(network, readings, voltage).magnitude_constant
    yield case, values


def refinement_checks(case):
    for sigma_power, sigma_vm in (1.0, 0.0), (0.02, 0.001):
        network, readings, truth = unit_weight_readings(case, 0, sigma_power, sigma_vm)
        problem = cs.angle_problem(network, readings)
        start = cs.spectral_init(problem)
        instance = f"{case}, sigma_s {sigma_power:g}, sigma_u {sigma_vm:g}"
        for method, x in {
            "Gauss-Newton": cs.refine(problem, start, "undamped-gauss-newton").x,
            "Gauss-Newton on Cx": cs.refine(problem, start, "undamped-phasor-gauss-newton").x,
            "trust region": cs.refine(problem, start, "trust-region").x,
        }.items():
            values = {"objective": problem.objective(x), "delta": cs.delta(problem, x)}
            yield f"{instance}, {method}", values | {"RMSE": degrees(x, truth)}
    yield f"{instance}, spectral start", {"RMSE": degrees(start, truth)}
    free = cs.estimate(network, cs.simulate(network, truth, "bus", sigma_power, sigma_vm))
    yield f"{instance}, free magnitudes", {"RMSE": degrees(free.voltage, truth)}


def degrees(x, truth):
    return np.degrees(cs.angle_rmse(x, truth))


def summarize(preset):
    case = preset.cases[0]
    checks = margin_checks(case), truth_check(preset.pick("case2383wp", case))
    checks += (refinement_checks(case),)
    rows = [(name, *item) for check in checks for name, values in check for item in values.items()]
    return pd.DataFrame(rows, columns=["instance", "quantity", "value"])


def draw(table, files):
    lines = ["| Instance | Measured (RMSE in degrees) |", "| --- | --- |"]
    for instance, part in table.groupby("instance", sort=False):
        values = "; ".join(f"{row.quantity} = {row.value:.5g}" for row in part.itertuples())
        lines.append(f"| {instance} | {values} |")
    write_text(files[0].with_suffix(".md"), "\n".join(lines) + "\n")
