"""How far the certificate for free magnitudes reaches, with P, Q and V at every bus."""

from collections import Counter

from presets import PAPER_CASES

import certsync as cs
from certsync.study import solved_case

NOISES = ((0.01, 0.004), (0.02, 0.001))  # sigma_power, sigma_vm


def estimate(case, noise, seed, prove=False):
    network, truth = solved_case(case)
    return cs.estimate(network, cs.simulate(network, truth, "bus", *noise, seed), prove=prove)


def outcome(result):
    certificate = result.certificate
    if not result.converged:
        return "not converged"
    if not certificate.certified:
        return certificate.status.replace("_", " ")
    return "{:g} to {:g}".format(*certificate.vm_range) if certificate.vm_range else "all states"


def main():
    print("| Cases | sigma_power, sigma_vm | Certified over (runs) |\n|---|---|---|")
    groups = {case: [case] for case in ("case_ACTIVSg25k", "case_ACTIVSg70k")}
    for name, cases in ({"The paper's 20": PAPER_CASES} | groups).items():
        for noise in NOISES:
            runs = Counter(outcome(estimate(c, noise, seed)) for c in cases for seed in range(3))
            counts = ", ".join(f"{what} ({count})" for what, count in runs.items())
            print(f"| {name} | {noise[0]}, {noise[1]} | {counts} |")
    print("\n| Case | sigma_vm | Proved | Gap / objective |\n|---|---|---|---|")
    for case in ("case1354pegase", "case13659pegase"):
        for sigma_vm in (0, 0.001):
            proof = estimate(case, (0.02, sigma_vm), 0, prove=True).certificate
            print(f"| {case} | {sigma_vm} | {proof.proved} | {proof.gap / proof.objective:.0e} |")


if __name__ == "__main__":
    main()
