"""A series gives the states of separate estimates, wherever it runs."""

import os
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import certsync as cs
from certsync.series.run import stream_series
from tests.support import DATA, simulated


@pytest.fixture(scope="module")
def day():
    """Changing states and meters, of which those at time 3 are too few."""
    network, _, truth = simulated("case30")
    layouts = ["scada", "scada", "all", "all", "scada", "pmu", "all", "few-vm"]
    states = (np.abs(truth) * np.exp(1j * np.angle(truth) * (1 + k / 10)) for k in range(8))
    series = [
        cs.simulate(network, state, meters=layout, seed=k)
        for k, (state, layout) in enumerate(zip(states, layouts, strict=True))
    ]
    series[3] = series[3].select(series[3].kind == 0)
    return network, series, {k: cs.estimate(network, m) for k, m in enumerate(series) if k != 3}


def assert_separate(outcomes, alone):
    assert [outcome.time for outcome in outcomes] == list(range(8))
    assert isinstance(outcomes[3].error, cs.UnobservableError) and outcomes[3].error.buses
    for k, result in alone.items():
        np.testing.assert_allclose(outcomes[k].estimate.voltage, result.voltage, atol=1e-6)
        assert outcomes[k].estimate.certificate.status == result.certificate.status
        assert outcomes[k].estimate.evidence == ()
        assert outcomes[k].estimate.network is result.network  # not a copy sent back by a worker
        assert outcomes[k].estimate.measurements is result.measurements


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_on_one_worker_and_on_two(day, workers):
    network, series, alone = day
    outcomes = cs.estimate_series(network, series, workers=workers, derive=lambda *_: os.getpid())
    assert_separate(outcomes, alone)
    assert (outcomes[0].derived == os.getpid()) == (workers == 1)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_endless_series_is_drawn_only_a_few_runs_ahead(day, workers):
    network, series, _ = day
    drawn = count()
    stream = stream_series(network, (series[0] for _ in drawn), workers=workers)
    assert [next(stream).time, next(stream).time] == [0, 1]
    stream.close()
    assert next(drawn) == (128 if workers == 1 else 4 * 128)
    with pytest.raises(cs.InputError, match="workers must be"):
        stream_series(network, series, workers=0)


def test_one_worker_per_core_heeds_the_limit_on_cores(day, monkeypatch):
    network, series, _ = day
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    outcomes = cs.estimate_series(network, series[:2], workers=-1, derive=lambda *_: os.getpid())
    assert [outcome.derived for outcome in outcomes] == [os.getpid()] * 2


def test_a_copy_of_an_estimator_goes_on_alike_whatever_the_other_does(day):
    network, series, _ = day
    first = cs.Estimator(network)
    first.estimate(series[0])
    second, expected = copy(first), copy(first).estimate(series[0])
    first.estimate(series[7])
    again = second.estimate(series[0])
    assert again.start == "given" and again.history == expected.history
    assert again.certificate == expected.certificate


@pytest.mark.slow
def test_on_dask(day):
    distributed = pytest.importorskip("distributed")
    network, series, alone = day
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster:
        outcomes = cs.estimate_series(network, series, scheduler=cluster.scheduler_address)
    assert_separate(outcomes, alone)


@pytest.mark.slow
def test_a_snapshot_that_kills_its_worker_spoils_only_itself():
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    fatal = meters.select(np.arange(1, len(meters)))

    def crash(_network, given, _result):
        if len(given) == len(fatal):
            os._exit(1)

    outcomes = cs.estimate_series(network, [fatal, meters, meters, meters], workers=2, derive=crash)
    assert [outcome.estimate is None for outcome in outcomes] == [True, False, False, False]
    assert "killed its worker" in str(outcomes[0].error)


@pytest.mark.parametrize("given", ["meters.csv", [1, 2], None])
def test_what_is_no_series_is_refused(given):
    with pytest.raises(cs.InputError, match="read_snapshots"):
        cs.estimate_series(cs.load_network("case9"), given)


@pytest.mark.parametrize(
    "call",
    [
        cs.estimate,
        cs.observability,
        cs.angle_problem,
        lambda *given: cs.estimate(*given, zero_injections=True),
        lambda *given: cs.certify_state(*given, np.ones(4)),
        lambda *given: cs.standard_errors(*given, np.ones(4)),
        lambda *given: cs.compare(given),
        lambda network, meters: cs.Estimator(network).estimate(meters),
    ],
)
def test_a_call_for_one_snapshot_refuses_several_and_says_what_to_use(call):
    network = cs.load_network(DATA / "field/square.m")
    snapshots = cs.read_snapshots(DATA / "field/square_two_times.csv", network)
    for given in snapshots, snapshots[0]:
        with pytest.raises(cs.InputError, match=r"\.measurements.*estimate_series"):
            call(network, given)


@pytest.mark.filterwarnings("error::certsync.CertsyncWarning")
def test_bad_data_that_remains_is_told_with_its_snapshot():
    network, clean, _ = simulated("case9", meters="bus", sigma_vm=0.004)
    first = np.flatnonzero(clean.kind == 0)[0]
    # Two voltage meters at one bus, which only check each other
    clean = clean.select(
        np.append(np.flatnonzero((clean.kind > 0) & (clean.site > 0)), [first] * 2)
    )
    bad = replace(clean, value=clean.value + 0.1 * (np.arange(len(clean)) == len(clean) - 1))
    outcomes = cs.estimate_series(network, [clean, bad, clean], remove_bad_data=True)
    told = [sum("bad data remains" in text for text in o.estimate.warnings) for o in outcomes]
    assert told == [0, 1, 0]
