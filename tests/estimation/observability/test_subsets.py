from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from tests.support import simulated

pytestmark = pytest.mark.filterwarnings("error::certsync.errors.CertsyncWarning")


def power_sites(meters):
    return set(meters.site[np.isin(meters.kind, (1, 2))])


@pytest.mark.parametrize("seed", range(5))
def test_subsets_are_nested_and_determine_the_angles_down_to_one_site_per_angle(seed):
    network, meters, _ = simulated("case30", meters="all", sigma_power=0)
    smaller = set()
    for share, count in (0, 29), (0.35, 39), (0.5, 56), (1, 112):
        subset = cs.observable_subset(network, meters, share, seed)
        assert np.bincount(subset.kind).tolist() == [30, count, count]
        assert smaller <= (smaller := power_sites(subset))
        assert np.linalg.matrix_rank(cs.angle_problem(network, subset).matrix.toarray()) == 29


@pytest.mark.parametrize("layout", ["scada", "few-vm", "flows", "feeder", "unpaired", "pmu"])
def test_the_least_subset_of_any_layout_is_observable(layout):
    for seed in range(3):
        network, meters, truth = simulated("case57", meters=layout, seed=seed)
        subset = cs.observable_subset(network, meters, 0, seed)
        assert cs.observability(network, subset, truth).observable
        assert len(power_sites(subset)) <= 56 or layout == "unpaired"


def test_meters_that_see_only_through_resistance_are_kept_if_they_must_be():
    network, meters, truth = simulated("case14", meters="all")
    reactive = meters.select(meters.kind != 1)
    subset = cs.observable_subset(network, reactive, 0)
    assert cs.observability(network, subset, truth).observable and len(subset) < len(reactive)


def test_the_seed_decides_the_sites_and_the_readings_stay():
    network, meters, _ = simulated("case14", meters="all")
    meters = replace(meters, value=1 + np.arange(len(meters)))
    a, b, c = (cs.observable_subset(network, meters, 0.5, seed) for seed in (1, 1, 2))
    assert power_sites(a) == power_sites(b) != power_sites(c)
    np.testing.assert_array_equal(meters.site[a.value.astype(int) - 1], a.site)


def test_what_cannot_be_had_is_said():
    network, meters, _ = simulated("case14", meters="all")
    with pytest.warns(cs.CertsyncWarning, match="kept 13 of 54 sites, not 5"):
        cs.observable_subset(network, meters, 0.1)
    with pytest.raises(cs.UnobservableError):
        cs.observable_subset(network, meters.select(meters.site < 5), 1)
    with pytest.raises(cs.InputError, match="from 0 to 1"):
        cs.observable_subset(network, meters, 35)
