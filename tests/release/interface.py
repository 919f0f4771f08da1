"""The interface of a release, as data: `python -m tests.release.interface FOLDER`, run on it.

The folder gets that release's signatures, options, documented attributes and JSON keys, and files
and seeded readings of the kinds that `record.py` does not cover. Record a release once.
"""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from typer.main import get_command

import certsync as cs
from certsync import study
from certsync.cli import main
from certsync.cli.commands import app
from tests.release import record

DATA = Path(__file__).parent.parent / "data"
STORED = DATA / "release_0_1_0_second"
LAYOUTS = ("scada", "few-vm", "flows", "feeder", "unpaired", "pmu")
RING = "{data}/ring.m {data}/ring.csv"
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
    "observability {data}/three_bus.m {data}/three_bus_unobservable.csv",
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
        "series_outcome": cs.estimate_series(square, snapshots, progress=False)[0],
        "problem": problem,
        "refinement": cs.refine(problem, cs.spectral_init(problem)),
        "staircase": cs.solve_staircase(problem),
        "record": cs.compare(problem, "spectral", repeats=1)[0],
    }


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


def record_interface(folder, scratch):
    manual = "".join(page.read_text() for page in Path(cs.__file__).parent.parent.glob("docs/*.md"))
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    network, meters = readings()
    parts = {
        "names": {"public": sorted(public())},
        "signatures": signatures(),
        "options": options(),
        "attributes": {
            name: sorted(documented.intersection(dir(value)) - set(dir(())))
            for name, value in objects(scratch).items()
        },
        "answers": answers(scratch),
        "readings": {
            name: {field: getattr(m, field).tolist() for field in record.FIELDS}
            for name, m in meters.items()
        },
    }
    for name, part in parts.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(v)}" for key, v in part.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    for suffix in record.SUFFIXES:
        cs.write_measurements(folder / f"pmu_meters.{suffix}", meters["pmu"], network)
    sweep = {"path": folder / "sweep.jsonl", "workers": 1, "progress": False}
    study.sweep(record.trial, **record.SWEEP, **sweep)


if __name__ == "__main__":
    (destination := Path(sys.argv[1])).mkdir()
    with TemporaryDirectory() as temporary:
        record_interface(destination, Path(temporary))
