"""The full problem as noise grows: the bound of its standard SDP against that of `estimate`."""

from functools import cache
from time import process_time

import numpy as np

import certsync as cs
from certsync.study import figure, solved_case
from experiments.drawing import band, legend_below, nested, share, spread, titles
from experiments.presets import significant

VM_PER_POWER = 0.05  # sigma_vm / sigma_power
LAYOUTS = {"bus": "injections", "all": "injections and flows"}


@cache
def load_code():
    network, truth = solved_case("case9")
    cs.compare((network, cs.simulate(network, truth, sigma_vm=0.004)), ["estimate", "sdp"])


def both_bounds(rng, case, meters, sigma_power):
    load_code()
    network, truth = solved_case(case)
    readings = cs.simulate(network, truth, meters, sigma_power, VM_PER_POWER * sigma_power, rng)
    start = process_time()
    ours = cs.estimate(network, readings).certificate
    middle = process_time()
    (sdp,) = cs.compare((network, readings), ["sdp"], repeats=1)
    # Leave out the part of that time in which `compare` scored the SDP's point.
    sdp_seconds = (process_time() - middle) * sdp.seconds / (sdp.seconds + sdp.certificate_seconds)
    for name, bound, vm_range, seconds in (
        ("estimate", ours.lower_bound, ours.vm_range, middle - start),
        ("SDP", sdp.relaxation_bound, sdp.relaxation_vm_range, sdp_seconds),
    ):
        closed = ours.certified if name == "estimate" else ours.objective - bound <= ours.tolerance
        yield {
            "method": name,
            "bound": bound / ours.objective,
            "certified": closed,
            "all_states": closed and vm_range is None,
            "solved": name == "estimate" or sdp.result.solved,
            "seconds": seconds,
        }


def summarize(preset):
    sigmas = significant(np.geomspace(0.01, 2.56, preset.pick(9, 2)))
    grid = {"case": [preset.pick("case57", "case9")], "meters": LAYOUTS, "sigma_power": sigmas}
    table = preset.sweep("bounds", both_bounds, preset.pick(10, 1), **grid)
    keys = ["case", "method", "meters", "sigma_power"]
    return spread(table, keys, ["bound", "seconds"], ["certified", "all_states", "solved"], 0.25)


def draw(table, files):
    with figure(*files, columns=3, width=7.16, height=2.7, sharex=True) as (a, b, c):
        series = table.groupby(["method", "meters"], sort=False)
        for i, ((method, meters), part) in enumerate(series):
            line = nested(i)
            label = f"{method}, metering {LAYOUTS[meters]}"
            band(a, part.sigma_power, part, "bound", label=label, **line)
            share(b, part.sigma_power, part, "certified", **line)
            b.plot(part.sigma_power, 100 * part.all_states, "--", color=line["color"], lw=0.9)
            band(c, part.sigma_power, part, "seconds", **line)
        a.plot([], "--", color="0.4", lw=0.9, label="certified over all states")
        for ax in a, b, c:
            ax.set_xlabel(rf"$\sigma_s$ = {1 / VM_PER_POWER:g} $\sigma_u$ (per unit)")
        a.set(xscale="log", ylabel="Bound / estimate's objective")
        b.set(ylabel="Trials (%)")
        c.set(yscale="log", ylabel="CPU time (s)")
        titles(
            [a, b, c],
            f"Lower bound, on {table.case.iloc[0]}",
            "The bound certifies the estimate",
            "Time",
        )
        legend_below(a, 3)
