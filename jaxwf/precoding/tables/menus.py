"""Menus, which list the best entry of a pair table at each water level; and the building of missing tables.

Let I be the information in nats, divided by ½ in the real field and by 1 in the complex one. At the water
level W, a pair of modes with the gains λ₁ ≥ λ₂ takes the entry x with the largest Lagrangian,

    I(x) - (x₁ / λ₁ + x₂ / λ₂) / W  =  I(x) - (x₁ + x₂ / ρ) exp(-h),     ρ = λ₂ / λ₁,  h = log(λ₁ W).

The best entry depends only on the gain ratio ρ and the *height* h. A *menu* tabulates it over those two, with
its *cost* λ₁ P = x₁ + x₂ / ρ, where P is the total power of the pair.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Int

from jaxwf._runtime.driver import Progress
from jaxwf._runtime.progress_bar import progress_or_bar
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field
from jaxwf.information.receivers.rates import achievable_rate
from jaxwf.precoding.rate_objective import prelog_in_bits
from jaxwf.precoding.tables import building, store
from jaxwf.precoding.tables.table import GRID, PairTable, TableSpec, grid

# The spacing and the number of the values of h, and of -log ρ. Both axes are finer than a table's grid. The
# heights reach beyond the saturation of 2²⁰ points in the complex field, and the ratios reach to where the
# weak mode is never used.
HEIGHT_STEP, HEIGHTS = 1 / 16, 384
RATIO_STEP, RATIOS = 1 / 8, 192
_STEPS_PER_TABLE = 100  # progress is reported for each per cent of a table's samples


class Menu(NamedTuple):
    """The best entry of a table for each gain ratio and height. The cost is zero where silence is best."""

    entry: Int[Array, "ratios heights"]  # the index of the best entry
    cost: Float[Array, "ratios heights"]  # its λ₁ P
    nats: Float[Array, "ratios heights"]  # its I
    weak_share: Float[Array, "ratios heights"]  # the share of its P that goes to the weak mode
    rotations: Inexact[Array, "entries k k"]


def _tabulated(snr: np.ndarray, bits: np.ndarray, rotations: np.ndarray, field: Field) -> Menu:
    nats = bits / prelog_in_bits(field)
    multiplier = np.exp(-HEIGHT_STEP * np.arange(HEIGHTS))  # per unit of cost, at each height
    entries, costs, values, shares = [], [], [], []
    for inverse_ratio in np.exp(RATIO_STEP * np.arange(RATIOS)):
        cost = snr[:, 0] + snr[:, 1] * inverse_ratio
        order = np.argsort(cost, kind="stable")
        # Only an entry that no cheaper one beats can have the largest Lagrangian.
        frontier = order[nats[order] >= np.maximum.accumulate(nats[order])]
        lagrangian = nats[frontier] - multiplier[:, None] * cost[frontier]
        best = frontier[lagrangian.argmax(1)]
        is_active = (nats[best] > multiplier * cost[best]) & (multiplier < 1)
        entries.append(best)
        costs.append(np.where(is_active, cost[best], 0))
        values.append(np.where(is_active, nats[best], 0))
        shares.append(1 - snr[best, 0] / cost[best])
    arrays: Any = np.array(entries, np.int32), *np.array([costs, values, shares], np.float32), rotations
    return Menu(*arrays)


def menu_of(spec: TableSpec, table: PairTable | None) -> Menu:
    """The menu of `table`. A stream without a partner has no table, and gets its bits from quadrature."""
    inputs, field, receiver = spec
    snr = grid(inputs, field)
    if table is not None:
        return _tabulated(snr, table.bits, table.rotations, field)
    snr = snr[:: GRID[1]]  # the entries with x₂ = 0
    with store.standard_settings():
        bits = np.asarray(achievable_rate(np.sqrt(snr[:, :1, None]), inputs, receiver, field=field))
    return _tabulated(snr, bits, np.ones((len(snr), 1, 1)), field)


@functools.lru_cache(maxsize=16)
def _menu(spec: TableSpec) -> Menu:
    return menu_of(spec, store.load(spec) if spec.is_pair else None)


def can_tabulate(inputs: Sequence[Constellation]) -> bool:
    """Whether tables can be built for these inputs, which takes finite alphabets with concrete points."""
    return not is_traced(inputs) and not any(stream.is_gaussian for stream in inputs)


def _missing(specs: Sequence[TableSpec]) -> list[TableSpec]:
    return [spec for spec in specs if spec.is_pair and store.load(spec) is None]


def building_steps(specs: Sequence[TableSpec]) -> int:
    """The steps of progress that `menus_for` will report."""
    return _STEPS_PER_TABLE * len(_missing(specs))


def menus_for(specs: Sequence[TableSpec], progress: Progress | None, total: int) -> tuple[Menu, ...]:
    """One menu for each spec. Missing tables are built first.

    Each step of the building calls `progress(done, total)`, where `total` includes the caller's later steps.
    Without `progress`, a terminal shows a bar for the building alone.
    """
    if missing := _missing(specs):
        with progress_or_bar(progress, "Building a table of rotations", building_steps(specs)) as report:
            drawn, done = 0, 0

            def count(samples: int) -> None:
                nonlocal drawn, done
                drawn += samples
                while done < _STEPS_PER_TABLE * drawn // building.samples_for():
                    done += 1
                    report(done, total)

            for spec in missing:
                store.load_or_build(spec, count)
    return tuple(map(_menu, specs))
