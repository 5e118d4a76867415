"""The Gaussian-input optimum from CVXPY. It shares no solver code with the closed form, which it checks."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxwf.link import Link, assemble, time_last
from jaxwf.problem import Problem, require_concrete
from jaxwf.solution import Solution
from jaxwf.waterfilling.water import gaussian_streams, implied_level

# An interior-point run can stall short of a tight tolerance; shorter steps, or a looser one, get through.
_ATTEMPTS = ((1e-10, 0.99), (1e-9, 0.9), (1e-8, 0.7), (1e-8, 0.5))
_LOW_SNR = 0.03  # below this, quadratic models are more accurate than the exponential cone
_NEWTON_STEPS = 100  # a handful do at low SNR; the rest are for a cone that failed at high SNR
_NEWTON_TOLERANCE = 1e-4  # on the change in log(1 + snr); the model's error is its cube


def _feasible(powers: np.ndarray, energy: np.ndarray, capacity: float, peak: np.ndarray) -> np.ndarray:
    """Take back what the solver's tolerance has overspent."""
    powers, battery = np.maximum(powers, 0), 0.0
    for slot, total in enumerate(powers.sum(1)):
        battery = min(battery + energy[slot], capacity)
        spend = min(total, battery, peak[slot])
        if spend < total:
            powers[slot] *= spend / total
        battery -= spend
    return powers


def _solve(program: Any) -> None:
    import cvxpy as cp

    status = None
    for tolerance, step in _ATTEMPTS:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status is checked below
            try:
                program.solve(solver=cp.CLARABEL, max_step_fraction=step, **settings)
                status = program.status
            except cp.SolverError:
                status = "solver_error"
        if status == cp.OPTIMAL:
            return
    raise RuntimeError(f"CVXPY ended with status {status!r}, not 'optimal'; use directional_water_filling.")


def _optimum(gains: np.ndarray, energy: np.ndarray, capacity: float, peak: np.ndarray) -> np.ndarray:
    """Powers `(N, streams)`; energy is in units of power × slot."""
    import cvxpy as cp
    from scipy import sparse

    energy = np.minimum(energy, capacity)
    # Slots that can never transmit are left out, since they would leave the feasible set no interior.
    usable = (gains > 0) & ((np.cumsum(energy) > 0) & (peak > 0))[:, None]
    if not usable.any():
        return np.zeros_like(gains)
    # The solver's tolerances are absolute, so powers and the objective are brought to the order of one.
    unit = min(energy.sum() / usable.sum(), peak.max())
    snr = gains[usable] * unit
    powers = cp.Variable(len(snr), nonneg=True)
    battery = cp.Variable(len(energy), nonneg=True)
    slot_of = np.nonzero(usable)[0]
    spend = (
        sparse.csr_array((np.ones(len(snr)), (slot_of, np.arange(len(snr)))), (len(energy), len(snr)))
        @ powers
    )
    carried = sparse.eye_array(len(energy), k=-1) @ battery
    constraints: list[Any] = [battery + spend <= carried + energy / unit]
    if capacity < energy.sum():
        constraints.append(battery + spend <= capacity / unit)
    if (limited := peak < energy.sum()).any():
        constraints.append(spend[limited] <= peak[limited] / unit)

    weight = 1 / np.mean(snr / (1 + snr))

    def maximise(objective: Any) -> np.ndarray:
        _solve(cp.Problem(cp.Maximize(weight * objective), constraints))
        return np.maximum(np.asarray(powers.value), 0)

    def by_cones() -> np.ndarray:
        size = np.maximum(snr, 1)  # log(1 + x) = log(size) + log(1 / size + x / size)
        return maximise(cp.sum(cp.log(1 / size + cp.multiply(snr / size, powers))))

    def by_newton() -> np.ndarray:
        point = np.zeros_like(snr)
        for _ in range(_NEWTON_STEPS):
            slope = snr / (1 + snr * point)
            last, point = (
                point,
                maximise(slope @ powers - cp.sum_squares(cp.multiply(slope, powers - point)) / 2),
            )
            if abs(slope * (point - last)).max() < _NEWTON_TOLERANCE:
                return point
        raise RuntimeError("CVXPY's quadratic models did not settle; use directional_water_filling.")

    # At low SNR the exponential cone loses x beside the 1 of log(1 + x); a few quadratic models do not.
    try:
        best = by_newton() if snr.max() < _LOW_SNR else by_cones()
    except RuntimeError:
        best = by_newton()
    result = np.zeros_like(gains)
    result[usable] = unit * best
    return _feasible(result, energy, capacity, peak)


@jax.jit
def _finish(problem: Problem, powers: Array) -> Solution:
    link, powers = Link.of(problem), time_last(powers)
    return assemble(link, powers, implied_level(gaussian_streams(), link.gains, powers))


def cvxpy_baseline(problem: Problem) -> Solution:
    """Maximise `Σ log(1 + λ p)` with CVXPY and Clarabel, and score the powers with the problem's inputs.

    It runs on the host, and raises RuntimeError unless the solver reports an accurate optimum. `log_level`
    is the level that each slot's own powers imply.
    """
    require_concrete(problem, "cvxpy_baseline")
    gains, duration = np.asarray(problem.gains, float), float(problem.slot_duration)
    capacity = np.inf if problem.capacity is None else float(problem.capacity)
    peak = np.broadcast_to(np.inf if problem.peak_power is None else problem.peak_power, len(gains)).astype(
        float
    )
    energy = np.asarray(problem.energy, float) / duration
    powers = _optimum(gains.reshape(len(gains), -1), energy, capacity / duration, peak)
    return _finish(problem, powers.reshape(gains.shape).astype(problem.energy.dtype))
