"""Every public function says what it expected of an argument of the wrong kind."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync import study
from tests.support import DATA

FUNCTIONS = {
    name: getattr(module, name)
    for module in (cs, study)
    for name in module.__all__
    if name.islower() or name == "Estimator"
}


@pytest.fixture(scope="module")
def things(tmp_path_factory):
    """A right argument for each name that a required parameter has."""
    network = cs.load_network(DATA / "three_bus.m")
    meters = cs.read_measurements(DATA / "three_bus.csv", network)
    result, (problem, x) = cs.estimate(network, meters), cs.random_problem(3)
    return {
        **{"network": network, "measurements": meters, "result": result, "problem": problem},
        **dict.fromkeys(("voltage", "truth"), result.voltage),
        **dict.fromkeys(("x", "reference"), x),
        **dict.fromkeys(("path", "target"), tmp_path_factory.mktemp("arguments") / "file.csv"),
        **dict.fromkeys(("power_error", "magnitude_error", "margin", "error"), np.ones(5)),
        **dict.fromkeys(("value", "y", "cost", "across", "column", "columns", "baseline"), "a"),
        **{"source": DATA / "three_bus.csv", "case": "case9", "n": 3, "share": 0.9},
        **{"snapshots": [meters], "outcomes": [], "records": [], "trial": dict, "grid": {"a": [1]}},
        "table": pd.DataFrame({"a": [1.0]}),
    }


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"figure"}))
def test_a_result_or_a_network_in_any_wrong_place_is_refused(name, things):
    parameters = inspect.signature(FUNCTIONS[name]).parameters.values()
    named = [p for p in parameters if p.kind is not p.VAR_KEYWORD and p.annotation is not bool]
    right = {p.name: things[p.name] for p in named if p.default is p.empty}
    if name == "plot_heatmap":
        right["x"] = "a"
    for parameter in named:
        wrong = things["network" if parameter.name == "result" else "result"]
        with pytest.raises(cs.InputError) as refusal:
            FUNCTIONS[name](**right | {parameter.name: wrong})
        if parameter.annotation is not Any:  # else the function has words of its own
            assert f"`{parameter.name}`, got" in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("estimate", ("case9", "measurements"), "a Network for `network`, got 'case9'. load_net"),
        ("estimate", ("network", "source"), "for `measurements`, got .*Path.* read_measurements"),
        ("estimate", ("network", "table"), "got a DataFrame. read_measurements"),
        ("estimate", ("network", "snapshots"), "got a list of Measurements.*estimate_series"),
        ("estimate", ("measurements", "network"), "for `measurements` would do: check the order"),
        ("write_state", ("path", "network", "voltage"), "check the order"),
        ("branch_flows", ("network", "result"), r"got an Estimate. Pass its \.voltage$"),
        ("spectral_init", ("x",), r"a PhaseProblem .* got an array of shape \(3,\).*hermitian"),
        ("estimate_series", ("network", "table"), "a list of Snapshot or Measurements"),
        ("plot_series", ("snapshots",), "a list of Outcome.*estimate_series returns"),
    ],
)
def test_the_usual_slips_get_advice(name, arguments, words, things):
    with pytest.raises(cs.InputError, match=f"^{name} expected.*{words}"):
        FUNCTIONS[name](*(things.get(key, key) for key in arguments))


def test_a_pair_is_looked_into(things):
    with pytest.raises(
        cs.InputError, match=r"got a tuple \(Measurements, Network\). Check the order"
    ):
        cs.compare((things["measurements"], things["network"]))
    with pytest.raises(cs.InputError, match=r"a pair of numbers for `vm_range`, got 0\.9"):
        cs.estimate(things["network"], things["measurements"], vm_range=0.9)


def test_methods_and_records_say_it_too(things):
    problem, network, table = things["problem"], things["network"], things["table"]
    with pytest.raises(cs.InputError, match=r"objective expected an array.*Pass its \.x"):
        problem.objective(cs.refine(problem, things["x"]))
    with pytest.raises(cs.InputError, match="Measurements expected an array of numbers for `kind`"):
        cs.Measurements(["vm"], [0], [1.0], [0.01])
    (outcome,) = cs.estimate_series(network, [cs.Snapshot("noon", table)])
    assert "Measurements, got DataFrame" in str(outcome.error)


def test_what_stands_in_for_an_annotated_type_is_taken(things):
    network, meters, voltage = things["network"], things["measurements"], things["voltage"]
    for span in ([0.5, 2], np.array([0.5, 2])):
        result = cs.estimate(network, meters, vm_range=span, tolerance=np.float32(1))
        assert result.certificate.certified
    for state in (voltage.tolist(), pd.Series(voltage)):
        assert cs.certify_state(network, meters, state).certificate.certified
    for seed in (None, [1, 2], np.random.SeedSequence(1), np.int64(1)):
        assert len(cs.simulate(network, voltage, seed=seed)) == 9
    assert study.solved_case(Path(DATA / "three_bus.m"))[0].n_buses == 3
    assert len(cs.estimate_series(network, (meters for _ in range(2)))) == 2
