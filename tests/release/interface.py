"""The interface of a release, as data: `python -m tests.release.interface FOLDER`, run on it.

The folder gets that release's signatures, options, documented attributes and JSON keys, and files
and seeded readings of the kinds that `record.py` does not cover. Record a release once. The second
0.1.0 was recorded by this script as it was then.
"""

import contextlib
import inspect
import io
import json
import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np
from typer.main import get_command

import certsync as cs
from certsync import study
from certsync.cli import main
from certsync.cli.commands import app
from certsync.errors import Code
from tests.release import labels, record

DATA = Path(__file__).parent.parent / "data"
SECOND, THIRD = DATA / "release_0_1_0_second", DATA / "release_0_3_0"
LAYOUTS = ("scada", "few-vm", "flows", "feeder", "unpaired", "pmu")
RING = "{data}/ring.m {data}/ring.csv"
DARK = "{data}/three_bus.m {data}/three_bus_unobservable.csv"
OTHER_TABLES = {
    "network": ("branches",),
    "estimate": ("branches", "meters", "minima"),
    "observability": ("meters", "missing"),
    "outcomes": ("buses", "branches", "meters"),
}
PAIRED_SWEEP = record.SWEEP | {"paired": "label", "workers": 1, "progress": False}
COMMANDS = (
    "estimate case9 --meters scada --standard-errors --proof {out}/simulated.json",
    f"estimate {RING} --proof {{out}}/ring.json",
    "estimate {data}/awkward.m {data}/awkward_one_bad_meter.csv --remove-bad-data",
    "estimate {data}/field/square.m {data}/field/square_two_times.csv",
    f"certify {RING} {{data}}/ring_spurious_state.csv",
    f"check {RING} {{out}}/ring.json",
    "compare case9 --methods spectral+newton --repeats 1",
    "compare case9 --magnitudes free --sigma-vm 0.004 --methods estimate --repeats 1",
    "compare {data}/verdicts/phase_link.npy --matrix H --methods staircase --repeats 1",
    "simulate case9 --scale-generation --out {out}/meters.csv --truth {out}/truth.csv",
    f"observability {DARK}",
    f"estimate {DARK} --partial --out {{out}}/part.csv --proof {{out}}/part.json",
    f"certify {DARK} {{out}}/part.csv --partial",
    f"check {DARK} {{out}}/part.json",
    f"check {RING} {{out}}/ring.json --vm-range 0.9 1.1",
    "estimate {data}/two_bus.m {data}/two_bus_twin_minima.csv --exhaustive --extra-starts 2",
    "estimate {data}/field/square.m {data}/field/square_list.csv "
    "--readings {data}/field/square_readings.csv --out {out}/series.csv --resume",
    "compare {data}/verdicts/phase_link.npy --matrix H --methods leading normalized+power sdp2 "
    "--repeats 1 --tolerance 1 --out {out}/points.npz",
)


def public():
    modules = {"": cs, "study.": study}
    return {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}


def signatures():
    """Each argument's name, kind and default, for the functions, classes and their methods."""
    found = {}
    for name, value in public().items():
        if inspect.isclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            found |= {f"{name}.{key}": method for key, method in methods if key[0] != "_"}
        if inspect.isfunction(value) or inspect.isfunction(value.__init__):
            found[name] = value
    found.pop("Status", None)  # its signature is that of Python's enums
    return {
        name: [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(value).parameters.values()
            if not p.name.startswith("_")
        ]
        for name, value in sorted(found.items())
    }


def options():
    return {
        name: sorted(flag for option in command.params for flag in option.opts if flag[0] == "-")
        for name, command in get_command(app).commands.items()
    }


def objects(folder):
    """One of each kind of object that a program can get hold of."""
    network, truth = study.solved_case("case9")
    meters = cs.simulate(network, truth, meters="all", sigma_vm=0.004)
    result, problem = cs.estimate(network, meters), cs.angle_problem(network, meters)
    cs.write_proof(folder / "proof.json", (network, meters), result)
    square = cs.load_network(DATA / "field/square.m")
    snapshots = cs.read_snapshots(DATA / "field/square_two_times.csv", square)
    injections = (meters.kind > 0) & (meters.site < network.n_nodes)
    wrong = np.where(injections, -meters.value, meters.value)
    spoilt = cs.Measurements(meters.kind, meters.site, wrong, meters.sigma)
    outcomes = cs.estimate_series(square, snapshots, progress=False)
    comparison = cs.compare(problem, "spectral", repeats=1)
    return {
        "network": network,
        "measurements": meters,
        "estimate": result,
        "certificate": result.certificate,
        "chi_square": result.chi_square,
        "evidence": result.evidence[0],
        "likely_cause": cs.estimate(network, spoilt).likely_cause,
        "judgement": cs.certify_state(network, meters, result.voltage),
        "meter_estimates": cs.meter_estimates(network, meters, result),
        "branch_flows": cs.branch_flows(network, truth),
        "observability": cs.observability(network, meters),
        "guarantees": cs.guarantees(network, cs.simulate(network, truth), truth),
        "proof_check": cs.check_proof(folder / "proof.json", (network, meters)),
        "estimator": cs.Estimator(network),
        "snapshot": snapshots[0],
        "series_outcome": outcomes[0],
        "problem": problem,
        "refinement": cs.refine(problem, cs.spectral_init(problem)),
        "staircase": cs.solve_staircase(problem),
        "record": comparison[0],
        "comparison": comparison,
        "snapshots": snapshots,
        "outcomes": outcomes,
        "minima": result.minima,
        "minimum": result.minima[0],
        "search": result.searches[0],
        "descent": result.searches[0].descents[0],
        "notice": cs.estimate(network, spoilt).warnings[0],
        "cvxpy": cs.as_cvxpy(problem),
    }


def frames(things):
    """The names of each table's index, and those of its columns."""
    tables = {kind: one.to_frame() for kind, one in things.items() if hasattr(one, "to_frame")}
    tables["estimate errors"] = things["estimate"].to_frame(standard_errors=True)
    tables["measurements labelled"] = things["measurements"].to_frame(things["network"])
    for kind, names in OTHER_TABLES.items():
        tables |= {f"{kind} {name}": things[kind].to_frame(name) for name in names}
    return {name: [list(t.index.names), list(t.columns)] for name, t in tables.items()}


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        inner = (key_paths(part, f"{prefix}{key}.") for key, part in value.items())
        return {prefix + key for key in value}.union(*inner)
    return set().union(*(key_paths(v, prefix) for v in value)) if isinstance(value, list) else set()


def answers(folder):
    """Each command's exit status, and the paths of the keys in its JSON."""
    found = {}
    for line in COMMANDS:
        words = [word.format(data=DATA, out=folder) for word in line.split()]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                main([*words, "--json"])
            except SystemExit as leaving:
                status = leaving.code
        found[line] = status, sorted(key_paths(json.loads(printed.getvalue())))
    return found


def readings():
    network, truth = study.solved_case("case9")
    return network, {name: cs.simulate(network, truth, meters=name, seed=2) for name in LAYOUTS}


def draws():
    """What a seed gives in the generators that 0.3.0 added."""
    network, truth = study.solved_case("case14")
    problem, z = cs.random_problem(8, 0.3, degree=4, seed=7, graph="erdos-renyi", outliers=0.2)
    subset = cs.observable_subset(network, cs.simulate(network, truth, "all"), 0.5, seed=7)
    return {
        "random_problem": [*np.angle(z).tolist(), problem.offset - problem.objective(z)],
        "observable_subset": subset.site.tolist(),
    }


def series(folder):
    """Per time of a wide table, with its statuses and taps, the meters and the admittances."""
    network, table = cs.load_network(DATA / "field/square.m"), folder / "square_readings.csv"
    return {
        one.time: {field: getattr(one.measurements, field).tolist() for field in record.FIELDS}
        | {"y_ff": np.abs(one.network.y_ff).tolist()}
        for one in cs.read_snapshots(folder / "square_list.csv", network, readings=table)
    }


def dark_problem():
    network = cs.load_network(DATA / "three_bus.m")
    return network, cs.read_measurements(DATA / "three_bus_unobservable.csv", network)


def record_files(folder):
    """The kinds of files that 0.3.0 added."""
    network, meters = readings()
    cs.write_measurements(folder / "pmu_meters.parquet", meters["pmu"], network)
    cs.write_state(folder / "state.parquet", cs.power_flow(network), network)
    problem = dark_problem()
    result = cs.estimate(*problem, partial=True)
    cs.write_state(folder / "partial_state.csv", result.voltage, problem[0])
    cs.write_proof(folder / "partial_proof.json", problem, result)
    table = study.sweep(record.trial, **PAIRED_SWEEP, path=folder / "paired_sweep.jsonl")
    table.to_csv(folder / "paired_sweep_table.csv", index=False)
    for name in ("square_list.csv", "square_readings.csv"):
        shutil.copy(DATA / "field" / name, folder)


def record_interface(folder, scratch):
    manual = "".join(
        page.read_text() for page in Path(cs.__file__).parent.parent.glob("docs/**/*.md")
    )
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    record_files(folder)
    things = objects(scratch)
    parts = {
        "names": {"public": sorted(public()), "warning codes": sorted(get_args(Code))},
        "signatures": signatures(),
        "options": options(),
        "attributes": {
            name: sorted(documented.intersection(dir(value)) - set(dir(())))
            for name, value in things.items()
        },
        "answers": answers(scratch),
        "frames": frames(things),
        "draws": draws(),
        "series": series(folder),
        "labels": labels.record_tables(folder, scratch),
    }
    for name, part in parts.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(v)}" for key, v in part.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    (destination := Path(sys.argv[1])).mkdir()
    with TemporaryDirectory() as temporary:
        record_interface(destination, Path(temporary))
