"""The full problem as noise grows: the bound of its standard SDP against that of `estimate`."""

from functools import cache
from time import process_time

import numpy as np

import certsync as cs
from certsync.study import figure, medians, shares, solved_case
from experiments.drawing import band, legend_below, percent_axis, style, titles, whiskers
from experiments.presets import significant

VM_PER_POWER = 0.05  # sigma_vm / sigma_power
TESTS = "local", "floor", "sector"  # those that run at any size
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
    ours = cs.estimate(network, readings, tests=TESTS).certificate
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
    verdicts = shares(table, ["certified", "all_states", "solved"], keys)
    return verdicts.merge(medians(table, ["bound", "seconds"], keys))


def draw(table, files):
    """The SDP's bound holds over all states, so only our certificates over all states match it."""
    layout = {
        "rows": 2,
        "columns": 3,
        "width": 7.16,
        "height": 4.4,
        "sharex": True,
        "sharey": "col",
    }
    with figure(*files, **layout) as axes:
        for (a, b, c), meters in zip(axes, LAYOUTS, strict=True):
            ours, sdp = (
                table[(table.meters == meters) & (table.method == method)]
                for method in ("estimate", "SDP")
            )
            for i, (name, part) in enumerate({"estimate": ours, "SDP": sdp}.items()):
                x, line = part.sigma_power, style(i) | {"ls": "-", "lw": 1.6}
                whiskers(
                    a, x * 1.15**i, part, "all_states", label=f"{name}, over all states", **line
                )
                band(b, x, part, "bound", **style(i))
                band(c, x, part, "seconds", **style(i))
            aside = style(0) | {"mfc": "white", "lw": 0.7}
            label = "estimate, also counting a range of magnitudes"
            a.plot(ours.sigma_power, ours.certified, ls=":", zorder=1, label=label, **aside)
            narrower = ours[ours.all_states <= 0.5]
            b.plot(narrower.sigma_power, narrower.bound, ls="", **aside)
            percent_axis(a)
            a.set(xscale="log", ylabel=f"Metering {LAYOUTS[meters]}\nTrials (%)")
            b.set(ylabel="Bound / estimate's objective")
            c.set(yscale="log", ylabel="CPU time (s)")
        for ax in axes[-1]:
            ax.set_xlabel(rf"$\sigma_s$ = {1 / VM_PER_POWER:g} $\sigma_u$ (per unit)")
        titles(axes, *[f"Certified, on {table.case.iloc[0]}", "Lower bound", "Time"] * 2)
        legend_below(axes[0, 0], 3)
