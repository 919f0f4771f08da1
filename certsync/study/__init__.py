"""Comparisons, seeded sweeps, fits and plots for research scripts."""

from importlib import import_module
from typing import Any

_HOMES = {
    "sweeps": "sweep",
    "storage": "load_sweep",
    "cases": "solved_case",
    "fits": "fit_error_model",
    "plots": "figure",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
