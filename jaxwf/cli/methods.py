"""The names that --method and --methods accept, and the call of the library that each stands for."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxwf as wf
from jaxwf.cli.options import Options

if TYPE_CHECKING:
    from jaxwf.model.problem import Problem
    from jaxwf.model.solution import Solution

Progress = Callable[[int, int], None]  # called with (done, total)

MAX_ASCENT_POWERS = 2_000_000
"""The most slots × subcarriers × streams for the gradient methods, which keep several copies of each."""
# Monte Carlo samples for scoring a given schedule, shared among all channels. For two streams they take a
# fraction of a second, and leave an error of about 0.03%.
_SCORING_SAMPLES = 2**18
_LEAST_SAMPLES, _MOST_SAMPLES = 16, 4096  # per channel


class Method(NamedTuple):
    label: str  # in tables and in the titles of figures
    solver: str  # the name of a public function, looked up only on use so that --help does not import JAX
    arguments: dict[str, Any] = {}  # keywords that the solver always gets
    options: tuple[str, ...] = ()  # flags that are passed on to the solver, if given
    uses_ascent: bool = False  # whether it is a gradient method, which takes a key and reports progress
    uses_samples: bool = False  # whether it has no ascent, but takes a key to estimate its bits
    chooses_modulation: bool = False  # whether it replaces fixed inputs by a ladder of choices

    @property
    def is_online(self) -> bool:
        return self.solver in ("online", "adaptive_online")


_ROTATION_SEARCH = "group_size", "starts", "steps", "samples"
METHODS = {
    "optimize": Method("optimised precoders", "optimize_precoders", {}, _ROTATION_SEARCH, True),
    "mercury": Method("closed form", "mercury_water_flowing"),
    "ordered": Method("ordered closed form", "mercury_water_flowing", {"ordered": True}),
    "directional": Method("directional water-filling", "directional_water_filling"),
    "pool-mercury": Method("mercury/waterfilling by pool", "pool_by_pool", {"mercury": True}),
    "pool-water": Method("water-filling by pool", "pool_by_pool", {"mercury": False}),
    "online": Method("online, fixed window", "online", options=("window",)),
    "adaptive-online": Method("online, adaptive", "adaptive_online"),
    "adaptive-modulation": Method(
        "adaptive modulation", "mercury_water_flowing", {"ordered": True}, chooses_modulation=True
    ),
    "no-precoding": Method("no precoding", "no_precoding", options=("samples",), uses_samples=True),
    "table": Method(
        "optimised precoders", "optimize_precoders", {"method": "table"}, ("steps", "samples"), True
    ),
    "gradient": Method(
        "optimised precoders", "optimize_precoders", {"method": "gradient"}, _ROTATION_SEARCH, True
    ),
    "rotating-online": Method("online, with rotations", "adaptive_online", {"rotate": True}),
    "optimize-powers": Method("powers by gradient ascent", "optimize_powers", {}, ("steps",), True),
    "nda": Method("closed form by NDA", "mercury_water_flowing", {"algorithm": "nda"}),
    "fsa": Method("closed form by FSA", "mercury_water_flowing", {"algorithm": "fsa"}),
    "cvxpy": Method("water-filling by CVXPY", "cvxpy_baseline"),
}
STRATEGIES = tuple(METHODS)[:10]
"""The methods that `compare` runs by default. The others are slow, or solve the same problem as one here."""


def checked_names(names: list[str], flag: str, options: Options) -> list[str]:
    """`names`, as given to `flag`, in their standard spelling and without repeats.

    Raises a ValueError for an unknown method, and for an option that none of the named methods takes.
    """
    names = list(dict.fromkeys(name.strip().lower().replace("_", "-") for name in names))
    for name in names:
        if name not in METHODS:
            raise ValueError(f"{flag} has {name!r}, which is unknown. Choose from {', '.join(METHODS)}.")
    for option in options.given(*(option for method in METHODS.values() for option in method.options)):
        users = [name for name, method in METHODS.items() if option in method.options]
        if not set(users) & set(names):
            raise ValueError(f"`{option}` applies only to {flag} {' or '.join(users)}. Leave it out.")
    return names


def use_monte_carlo(names: list[str]) -> bool:
    """Whether any of these methods estimates mutual information by Monte Carlo."""
    chosen = [METHODS[name] for name in names]
    return any(
        method.uses_ascent or method.uses_samples or method.arguments.get("rotate") for method in chosen
    )


def scoring_samples(problem: "Problem") -> int:
    """The Monte Carlo samples per channel with which to score a given schedule."""
    from jaxwf.model.problem import gains_shape

    channels = math.prod(gains_shape(problem)[:-1])
    return min(max(_SCORING_SAMPLES // channels, _LEAST_SAMPLES), _MOST_SAMPLES)


def run(name: str, problem: "Problem", options: Options, progress: Progress) -> "Solution":
    """Solve `problem` by the method called `name`, and wait for the result."""
    import jax

    from jaxwf._runtime.checks import as_key
    from jaxwf._runtime.compiling import fold_in
    from jaxwf.model.problem import gains_shape

    method = METHODS[name]
    arguments = method.arguments | options.given(*method.options)
    if method.uses_ascent:
        if (size := math.prod(gains_shape(problem))) > MAX_ASCENT_POWERS:
            raise ValueError(
                f"Too many slots x subcarriers x streams for {name}: {size:,}, where the limit is "
                f"{MAX_ASCENT_POWERS:,}. Use fewer slots, or --method mercury."
            )
        arguments["progress"] = progress
    if method.uses_samples:
        arguments.setdefault("samples", scoring_samples(problem))
    if method.uses_ascent or method.uses_samples:
        # The scenario is drawn from the seed's own key; the solver's samples must not repeat those draws.
        arguments["key"] = fold_in(as_key(options.seed), 2)
    return jax.block_until_ready(getattr(wf, method.solver)(problem, **arguments))
