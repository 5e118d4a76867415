"""Powers and precoders that carry the most information on harvested energy."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxwf import batch as batch
    from jaxwf import io as io
    from jaxwf import plots as plots
    from jaxwf import policies as policies
    from jaxwf import scenarios as scenarios
    from jaxwf.constellations import Constellation as Constellation
    from jaxwf.constellations import gaussian as gaussian
    from jaxwf.constellations import pam as pam
    from jaxwf.constellations import psk as psk
    from jaxwf.constellations import qam as qam
    from jaxwf.information.estimators import Estimate as Estimate
    from jaxwf.information.estimators import estimate as estimate
    from jaxwf.information.estimators import mmse_matrix as mmse_matrix
    from jaxwf.information.estimators import mutual_information as mutual_information
    from jaxwf.information.scalar import mercury_factor as mercury_factor
    from jaxwf.information.scalar import mmse as mmse
    from jaxwf.information.scalar import mmse_inverse as mmse_inverse
    from jaxwf.information.scalar import scalar_information as scalar_information
    from jaxwf.problem import Problem as Problem
    from jaxwf.solution import Solution as Solution
    from jaxwf.solvers.baseline import cvxpy_baseline as cvxpy_baseline
    from jaxwf.solvers.bound import upper_bound as upper_bound
    from jaxwf.solvers.closed_form import directional_water_filling as directional_water_filling
    from jaxwf.solvers.closed_form import mercury_water_flowing as mercury_water_flowing
    from jaxwf.solvers.closed_form import pool_by_pool as pool_by_pool
    from jaxwf.solvers.online import adaptive_online as adaptive_online
    from jaxwf.solvers.online import online as online
    from jaxwf.solvers.online import train_window as train_window
    from jaxwf.solvers.powers import optimize_powers as optimize_powers
    from jaxwf.solvers.precoders import optimize_precoders as optimize_precoders
    from jaxwf.solvers.scoring import evaluate as evaluate
    from jaxwf.solvers.simulation import simulate as simulate

__version__ = "0.1.0"

# Names load on first use, so that `jaxwf --help` and the file readers do not wait for JAX.
_SUBMODULES = ("batch", "io", "plots", "policies", "scenarios")
_NAMES = {
    "constellations": ("Constellation", "gaussian", "pam", "psk", "qam"),
    "information.estimators": ("Estimate", "estimate", "mmse_matrix", "mutual_information"),
    "information.scalar": ("mercury_factor", "mmse", "mmse_inverse", "scalar_information"),
    "problem": ("Problem",),
    "solution": ("Solution",),
    "solvers.baseline": ("cvxpy_baseline",),
    "solvers.bound": ("upper_bound",),
    "solvers.closed_form": ("directional_water_filling", "mercury_water_flowing", "pool_by_pool"),
    "solvers.online": ("adaptive_online", "online", "train_window"),
    "solvers.powers": ("optimize_powers",),
    "solvers.precoders": ("optimize_precoders",),
    "solvers.scoring": ("evaluate",),
    "solvers.simulation": ("simulate",),
}
_MODULE_OF = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxwf.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'jaxwf' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxwf.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
