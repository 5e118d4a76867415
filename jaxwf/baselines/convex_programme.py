"""The Gaussian-input optimum from CVXPY. It shares no solver code with the closed form, which it checks.

With hardware, the variables are the duty τ and the mean powers `q = τ p`, in which the problem is convex:

    maximise Σ τ log(1 + λ q / τ) subject to the linear constraints of `energy_model`.

The exponential cone is tried first, except at low SNR without circuit power, where it is inaccurate. The
fallbacks are a sequence of quadratic models of the objective (only without circuit power), and then a
sequence of linear ones.
"""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxwf.baselines.energy_model import Node, feasible
from jaxwf.model.hardware import Hardware
from jaxwf.model.prepared_problem import PreparedProblem, assemble, time_last
from jaxwf.model.problem import Problem, require_concrete, require_fixed_inputs
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.mercury import gaussian_streams, implied_level

# Pairs of (tolerance, step fraction) for Clarabel, tried in turn. An interior-point run can stall short of a
# tight tolerance, and then succeed with shorter steps or a looser tolerance.
_ATTEMPTS = ((1e-10, 0.99), (1e-9, 0.9), (1e-8, 0.7), (1e-8, 0.5))
_LOW_SNR = 0.03  # below this, quadratic models are more accurate than the exponential cone
_FIRST_TANGENTS = np.expm1([0, 0.1, 0.5, 1, 2, 4, 8, 12])  # SNRs
_TANGENT_ROUNDS, _TANGENT_GAP = 20, 1e-7  # a round cuts the gap about tenfold
_NEWTON_STEPS = 100  # a handful do at low SNR; the rest are for a cone that failed at high SNR
_NEWTON_TOLERANCE = 1e-4  # on the change in log(1 + snr); the model's error is its cube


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


def _solve_linear(program: Any) -> None:
    """Solve by the simplex method, which works even if the feasible set has no interior (in a brown-out)."""
    import cvxpy as cp

    tolerances = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-9)
    with contextlib.suppress(cp.SolverError):
        program.solve(solver=cp.SCIPY, scipy_options={"method": "highs-ds"} | tolerances)
    if program.status != cp.OPTIMAL:
        raise RuntimeError(f"CVXPY ended with status {program.status!r}; use directional_water_filling.")


def _optimum(gains: np.ndarray, node: Node) -> tuple[np.ndarray, np.ndarray]:
    """The optimal powers while the radio is on, of shape `(N, streams)`, and each slot's duty cycle."""
    import cvxpy as cp
    from scipy import sparse

    capacity, peak, (idle, reserve) = node.capacity, node.peak, node.obligations()
    energy, duty = np.minimum(node.energy, capacity), np.ones(len(gains))
    # Slots that can never transmit are left out, since they would leave the feasible set no interior.
    usable = (gains > 0) & ((np.cumsum(energy) > 0) & (peak > 0))[:, None]
    if not usable.any():
        return np.zeros_like(gains), 0 * duty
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
    share = min(energy.mean() / node.circuits, 1) if node.circuits else 1  # about the mean duty
    on: Any = share * cp.Variable(len(energy), nonneg=True) if node.circuits else cp.Constant(duty)
    draw = spend + (node.circuits * on + idle) / unit
    stored = node.kept * (sparse.eye_array(len(energy), k=-1) @ battery)
    constraints: list[Any] = [on <= 1] if node.circuits else []
    if reserve.any():
        # The other constraints imply this one, but leakage and overflow would amplify the solver's tolerance
        # on the way back from a brown-out.
        constraints.append(battery >= reserve / unit)
    for available in [stored + energy / unit] + [capacity / unit] * int(capacity < energy.sum()):
        constraints.append(battery <= available - draw)
        if node.charge_efficiency < 1:
            constraints.append(battery <= stored + node.charge_efficiency * (available - draw - stored))
    if (limited := peak < (np.inf if node.circuits else energy.sum())).any():
        constraints.append(spend[limited] <= cp.multiply(peak[limited] / unit, on[limited]))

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

    def with_duty() -> np.ndarray:
        """`τ log(1 + x / τ)` is a relative entropy. Its arguments are scaled to be near 1."""
        size, time = np.maximum(snr / share, 1), on[slot_of] / share
        entropy = cp.rel_entr(time, cp.multiply(1 / size, time + cp.multiply(snr / share, powers)))
        return maximise(np.log(size) @ time - cp.sum(entropy))

    def by_tangents() -> np.ndarray:
        """Bound each stream's bits by tangents, and add tangents until the true bits reach that bound."""
        bits, time = cp.Variable(len(snr)), on[slot_of] / share
        points = [np.full_like(snr, x) for x in _FIRST_TANGENTS]
        for round_ in range(_TANGENT_ROUNDS):
            lines = [
                bits
                <= cp.multiply(snr / share / (1 + x), powers) + cp.multiply(np.log1p(x) - x / (1 + x), time)
                for x in points
            ]
            _solve_linear(cp.Problem(cp.Maximize(weight * cp.sum(bits)), constraints + lines))
            mean, used = np.maximum(np.asarray(powers.value), 0), np.maximum(time.value, _TANGENT_GAP**2)
            x = np.minimum(snr / share * mean / used, 1 / np.finfo(float).eps)
            bound = np.sum(np.asarray(bits.value))
            if bound - used @ np.log1p(x) <= _TANGENT_GAP * max(bound, 1 / weight):
                return mean
            points += [np.maximum((1 + x) * np.exp(side * 0.3 ** (round_ + 1)) - 1, 0) for side in (-1, 0, 1)]
        raise RuntimeError("CVXPY's tangents did not settle; use directional_water_filling.")

    # At low SNR, the x of log(1 + x) is lost in the exponential cone's tolerance. Quadratic models keep it.
    methods = [with_duty] if node.circuits else [by_cones, by_newton][int(snr.max() < _LOW_SNR) :]
    result = np.zeros_like(gains)
    for method in methods:
        with contextlib.suppress(RuntimeError):
            result[usable] = unit * method()
            break
    else:
        result[usable] = unit * by_tangents()
    return feasible(node, result, np.maximum(on.value, 0))


@jax.jit
def _finish(problem: Problem, powers: Array, duty: Array | None) -> Solution:
    prepared, powers = PreparedProblem.of(problem), time_last(powers)
    return assemble(prepared, powers, implied_level(gaussian_streams(), prepared.gains, powers), duty=duty)


def cvxpy_baseline(problem: Problem) -> Solution:
    """Solve the problem for Gaussian inputs with CVXPY, as an independent check of the closed forms.

    The convex programme maximises `Σ duty × log(1 + λ p)` under energy causality, the battery-overflow
    constraint, the peak power and the hardware's losses. Its optimum is that of `directional_water_filling`,
    with which it shares no solver code. CVXPY cannot express the mutual information of a finite
    constellation.

    The function runs on the host, so `jit`, `vmap`, `grad` and `batch.map` cannot trace it.

    Args:
        problem: a `Problem` with fixed inputs and concrete values.

    Returns:
        A `Solution` with `V = I`. Its powers are optimal for Gaussian inputs, and its bits are those of the
        problem's own inputs and receiver. Its `log_level` is the level that each slot's powers imply for
        Gaussian inputs.

    Raises:
        RuntimeError: if the solver does not report an accurate optimum.
        TypeError: if the call is traced.
        ValueError: if the inputs are an `AdaptiveModulation`.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [0.5]], energy=[4.0, 0.0], inputs="gaussian")
        >>> wf.cvxpy_baseline(problem).powers.round(2).tolist()
        [[2.5], [1.5]]
    """
    require_concrete(problem, "cvxpy_baseline")
    require_fixed_inputs(problem, "cvxpy_baseline", "Use directional_water_filling, which chooses too")
    gains, duration = np.asarray(problem.gains, float), float(problem.slot_duration)
    capacity = np.inf if problem.capacity is None else float(problem.capacity)
    peak = np.broadcast_to(np.inf if problem.peak_power is None else problem.peak_power, len(gains)).astype(
        float
    )
    hardware = jax.tree.map(float, problem.hardware or Hardware())
    per_joule = hardware.amplifier_efficiency / duration
    node = Node(
        energy=np.asarray(problem.energy, float) * per_joule,
        capacity=capacity * per_joule,
        peak=peak,
        circuits=hardware.circuit_power * duration * per_joule,
        idle_power=hardware.idle_power * duration * per_joule,
        kept=np.exp(-hardware.leakage * duration),
        charge_efficiency=hardware.charge_efficiency,
    )
    powers, duty = (x.astype(problem.energy.dtype) for x in _optimum(gains.reshape(len(gains), -1), node))
    return _finish(problem, powers.reshape(gains.shape), None if problem.hardware is None else duty)
