"""The choice of each channel's table entry within the energy budget, by a level search.

At the water level W, a pair of modes takes the total power P of the entry that its menu lists for the gain
ratio λ₂ / λ₁ and the height h = log(λ₁ W); see `menus`. P rises with W, so it is a demand like that of one
stream in mercury/waterfilling, and the same level search finds the water levels.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Int

from jaxwf._runtime.arrays import adjoint, matmul
from jaxwf._runtime.staging import runs_in_stages, stage
from jaxwf.constellations import Field
from jaxwf.model.energy_budget import Budget
from jaxwf.model.precoders import matrix_dtype
from jaxwf.precoding import groups
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Point
from jaxwf.precoding.rate_objective import prelog_in_bits
from jaxwf.precoding.tables.menus import HEIGHT_STEP, HEIGHTS, RATIO_STEP, RATIOS, Menu
from jaxwf.waterfilling.allocation import Allocation, allocate
from jaxwf.waterfilling.demand import StreamDemand
from jaxwf.waterfilling.load import Load
from jaxwf.waterfilling.mercury import is_live


def _cell(height: Array) -> Array:
    """The index of the nearest tabulated height at or below `height`."""
    return jnp.clip(jnp.floor(height / HEIGHT_STEP), 0, HEIGHTS - 2).astype(jnp.int32)


class Curves(NamedTuple):
    """For G groups of modes in each channel, the cost λ₁ P and the rate at each tabulated height."""

    strong: Float[Array, "G F N"]  # λ₁
    row: Int[Array, "G F N"]  # of the two tables below
    cost: Float[Array, "rows heights"]
    nats: Float[Array, "rows heights"]


def menu_curves(menu: Menu, gains: Float[Array, "k G F N"]) -> Curves:
    """Each group reads the menu's row for its own gain ratio. `gains` has the strong mode first."""
    strong = jnp.where(is_live(gains[0]), gains[0], 1)
    row = jnp.clip(jnp.round(jnp.log(strong / gains[-1]) / RATIO_STEP), 0, RATIOS - 1).astype(jnp.int32)
    return Curves(gains[0], row, menu.cost, menu.nats)


class CurveDemand(StreamDemand):
    """The demand of groups of modes. Each group acts as one stream, whose curve is its row of a table."""

    start: Int[Array, "G F N"]  # where each group's row begins in the two flat arrays below
    cost: Float[Array, " cells"]
    nats: Float[Array, " cells"]

    @classmethod
    def of(cls, curves: Sequence[Curves]) -> "CurveDemand":
        """One demand for all these groups, whose tables are joined into flat arrays."""
        strong = jnp.concatenate([own.strong for own in curves])
        live = is_live(strong)
        strong = jnp.where(live, strong, 1)
        first_rows = itertools.accumulate((len(own.cost) for own in curves), initial=0)
        return cls(
            activation_level=-jnp.log(strong),
            scale=jnp.where(live, 1 / strong, 0),
            max_height=jnp.full_like(strong, (HEIGHTS - 1) * HEIGHT_STEP),
            start=HEIGHTS
            * jnp.concatenate([own.row + first for own, first in zip(curves, first_rows, strict=False)]),
            cost=jnp.concatenate([own.cost.ravel() for own in curves]),
            nats=jnp.concatenate([own.nats.ravel() for own in curves]),
        )

    def height_at(self, level: Array) -> Array:
        return jnp.clip(level[None, None] - self.activation_level, 0, self.max_height)

    def curve(self, height: Array) -> Array:
        return self._interpolated(self.cost, height)

    def rates_at(self, level: Array) -> Float[Array, "G F N"]:
        return jnp.where(self.scale > 0, self._interpolated(self.nats, self.height_at(level)), 0)

    def worth(self, powers: Array, level: Array) -> Array:
        return self.rates_at(level).sum((0, 1))

    def _interpolated(self, table: Array, height: Array) -> Array:
        """Interpolate linearly in the height, so that the demand has no jump from one entry to the next."""
        below, above = (table[self.start + _cell(height) + k].astype(height.dtype) for k in (0, 1))
        return below + (above - below) * (height / HEIGHT_STEP - _cell(height).astype(height.dtype))


def menu_entries(
    menu: Menu, row: Int[Array, "G F N"], height: Float[Array, "G F N"], dtype: Any
) -> tuple[Float[Array, "groups k"], Inexact[Array, "groups k k"]]:
    """The split of each group's power and its rotation, in the order of `groups.gather`.

    The total power is interpolated, but these two are those of the nearest tabulated height.
    """
    where = row.T.ravel(), _cell(height + HEIGHT_STEP / 2).T.ravel()
    share, rotations = menu.weak_share[where].astype(height.dtype), menu.rotations[menu.entry[where]]
    return jnp.stack([1 - share, share][: rotations.shape[1]], 1), _renormalised(rotations.astype(dtype))


def multiplier_of(found: Allocation, field: Field) -> Float[Array, " N"]:
    """Each slot's Lagrange multiplier, in bits per unit of power."""
    return jnp.nan_to_num(prelog_in_bits(field) * jnp.exp(-found.power_log_level), posinf=0)


@runs_in_stages(sized_by=0)
def scheduled(coordinates: Coordinates, menus: tuple[Menu, ...]) -> tuple[Point, Float[Array, " N"]]:
    """The point made of each pair's best entry, and each slot's Lagrange multiplier.

    `menus` holds one menu for each bundle of the coordinates' layout, whose groups have at most two streams.
    """
    load, rows, budget = _demand(coordinates, menus)
    return _entries(coordinates, menus, rows, load.demand, allocate(load, budget))


@stage()
def _demand(coordinates: Coordinates, menus: tuple[Menu, ...]) -> tuple[Load, list[Array], Budget]:
    """The demand of all pairs, the rows that they read in each menu, and the budget in the same units."""
    gains, layout = coordinates.gains, coordinates.layout
    curves = [
        menu_curves(menu, gains[np.transpose(bundle)]) for bundle, menu in zip(layout, menus, strict=True)
    ]
    return Load.of(CurveDemand.of(curves)), [own.row for own in curves], coordinates.budget


@stage()
def _entries(
    coordinates: Coordinates,
    menus: tuple[Menu, ...],
    rows: list[Array],
    demand: CurveDemand,
    found: Allocation,
) -> tuple[Point, Float[Array, " N"]]:
    problem, heights = coordinates.prepared.problem, demand.height_at(found.power_log_level)
    powers, rotations, first = [], [], 0
    for menu, row in zip(menus, rows, strict=True):
        own = slice(first, first + len(row))
        first = own.stop
        split, turn = menu_entries(menu, row, heights[own], matrix_dtype(problem))
        powers.append(found.powers[own].T.reshape(-1, 1) * split)
        rotations.append(turn)
    point = Point(
        groups.scatter(powers, coordinates.layout, coordinates.prepared.gains.shape), tuple(rotations)
    )
    return point, multiplier_of(found, problem.field)


def _renormalised(rotations: Array) -> Array:
    """One Newton step towards the nearest unitary matrix, which squares the error of a float32 table."""
    return 1.5 * rotations - 0.5 * matmul(rotations, matmul(adjoint(rotations), rotations))
