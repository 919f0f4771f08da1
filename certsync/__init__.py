"""Power-system state estimation with a certificate of global optimality."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use: a command then pays only for the modules that it runs.
_HOMES = {
    "errors": "CertsyncError CertsyncWarning InputError SolverError UnobservableError",
    "certificate": "Certificate Status",
    "grid.network": "Network",
    "grid.measurements": "Measurements",
    "grid.power_flow": "power_flow",
    "grid.simulation": "simulate",
    "io.cases": "load_network",
    "io.meters": "read_measurements write_measurements",
    "io.states": "read_state write_state",
    "sync.problem": "PhaseProblem",
    "sync.duality": "certify delta slack_matrix",
    "sync.spectral": "spectral_init",
    "sync.refine": "refine",
    "sync.metrics": "angle_rmse phasor_distance",
    "sync.sdp": "solve_sdp",
    "sync.staircase": "solve_staircase",
    "sync.generate": "random_problem",
    "estimation.reduction": "angle_problem",
    "estimation.estimate": "Estimate estimate",
    "estimation.judge": "certify_state",
    "estimation.residuals": "normalized_residuals standard_errors",
    "estimation.observability": "observability",
    "estimation.theory": "guarantees",
    "study.comparison": "compare",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'certsync' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"certsync.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
