"""Saving a problem, its solution and the settings that led to it in one file, and loading them again.

A .npz file has one entry per array, and nothing in it is pickled. Nested values have names such as
"stats/steps", and the settings are one JSON text. A .mat export holds the same entries, with structs for the
nested ones.
"""

import dataclasses
import json
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwf import __version__
from jaxwf._runtime.atomic import replacing
from jaxwf._runtime.compat import enable_x64
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, as_constellation, unchecked
from jaxwf.io import limits
from jaxwf.io.parsing.files import FilePath, file_kind, parsing, reading
from jaxwf.model.hardware import FIGURES, Hardware
from jaxwf.model.modulation import AdaptiveModulation, Choice, ProblemInputs, choices_of
from jaxwf.model.problem import ARRAYS, Problem, arguments_of, gains_shape, modulation_shape
from jaxwf.model.solution import BY_CHANNEL, BY_SLOT, SCALARS, Solution

__all__ = ["SavedResult", "load", "save"]

# Version 2 added the receiver and the duty cycle, and version 3 adaptive modulation. `load` fills in what an
# earlier version lacks.
FORMAT_VERSION = 3

_SOLUTION = (*BY_CHANNEL, *BY_SLOT, *SCALARS, "modulation")
_SILENT = "off"  # the name of a silent stream in the entry "choices"
# Every file with hardware has the first five of its parameters. A parameter that was added to `Hardware`
# later may be missing from a file, and then takes its ideal value.
_FIRST_FIGURES = FIGURES[:5]


class SavedResult(NamedTuple):
    """A problem, its solution and the settings of the run, as `load` returns them.

    It is a named tuple in the order of the arguments of `save`, so `save(path, *result)` writes it again.

    Attributes:
        problem: the `Problem` that was solved.
        solution: the `Solution` of that problem.
        settings: the dict that was given to `save`, as JSON restores it. It is empty if none was given.
    """

    problem: Problem
    solution: Solution
    settings: dict[str, Any]


def save(
    path: FilePath, problem: Problem, solution: Solution, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a problem and its solution to a `.npz` file, or export them to a `.mat` file for MATLAB.

    The `.npz` file is a plain NumPy archive, which `load` reads back and `numpy.load` opens without jaxwf.
    Every array keeps its dtype, and nothing is pickled. The file is written under a temporary name and then
    renamed, so an interruption or a full disk leaves an earlier result intact.

    Args:
        path: the file to write, in a folder that exists. Its suffix, `.npz` or `.mat`, chooses the format.
        problem: one problem. Save a stack of problems one at a time, in a file each.
        solution: the solution of that problem. Its `stats` may hold arrays, numbers, text and dicts of these.
        settings: whatever is needed to repeat the run, such as `{"method": "optimize", "seed": 0}`. Put your
            seed here, because a solution does not record its key. The settings are stored as JSON, in which
            paths become text, and arrays, tuples and JAX keys become lists.

    Raises:
        ValueError: if the suffix is unknown, if `solution` does not fit `problem`, or if `settings` or
            `solution.stats` holds something that cannot be stored.
        TypeError: if an argument has the wrong type, or if the call is made under `jit`, `vmap` or `grad`.
        OSError: if the file cannot be written.

    Example:
        >>> import tempfile
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wf.io.save(f"{folder}/run.npz", problem, solution, {"seed": 0})
        ...     problem, solution, settings = wf.io.load(f"{folder}/run.npz")
        >>> solution.powers.round(3).tolist(), settings
        ([[2.0], [2.0]], {'seed': 0})

    The MATLAB export:
        A `.mat` file (v5) has the same variables as the `.npz` file, with the same order of axes, so the
        precoder of slot n is `squeeze(precoders(n, :, :))`. Vectors are columns, `inputs` and `choices` are
        cell arrays, `stats` and `hardware` are structs, and `jsondecode(settings)` gives the settings.
        `modulation` counts from 0 here too, so slot n sends `choices(modulation(n) + 1, :)`.

        The format holds at most 4 GB per variable, and `load` does not read it.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"`path` is {os.fspath(path)!r}; end it in .npz, or in .mat for MATLAB.")
    entries = _entries(problem, solution, settings)
    with replacing(path) as draft, draft.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **entries)
        else:
            import scipy.io

            variables = _nested({_matlab_name(name): _for_matlab(value) for name, value in entries.items()})
            scipy.io.savemat(file, variables, long_field_names=True, oned_as="column")


def load(path: FilePath) -> SavedResult:
    """Read a `.npz` file that `save` or `jaxwf solve --out` wrote.

    Nothing is unpickled, and files in all earlier formats load too. Every array keeps its dtype, and numbers
    in `stats` come back as arrays. While JAX's 64-bit mode is off, 64-bit values come back as NumPy arrays,
    because JAX would round them. Solving such a problem again then computes in float32.

    Args:
        path: the `.npz` file. A `.mat` export cannot be loaded.

    Returns:
        A `SavedResult`, which is the named tuple `(problem, solution, settings)`.

    Raises:
        ValueError: if the file is damaged, is not a saved result, has a newer format, or exceeds 8 GiB once
            unpacked.
        OSError: if the file cannot be opened.

    Example:
        >>> import tempfile
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="gaussian")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     wf.io.save(f"{folder}/run.npz", problem, wf.mercury_water_flowing(problem))
        ...     result = wf.io.load(f"{folder}/run.npz")
        >>> result.problem.energy.tolist()
        [4.0, 0.0]
    """
    with reading(path) as file:
        entries = _read(file)
        try:
            if entries["format_version"] == 1:
                entries |= {"receiver": np.array("joint"), "duty": np.ones_like(entries["bits"])}
            if entries["format_version"] <= 2:
                entries["modulation"] = np.zeros_like(entries["bits"], np.int32)
            with enable_x64(True):
                problem = _problem(entries)
            arrays: dict[str, Any] = {name: entries[name] for name in _SOLUTION}
            stats = _nested({name: value for name, value in entries.items() if name.startswith("stats/")})
            solution = Solution(**arrays, stats=stats.get("stats", {}), field=problem.field)
            _require_match(problem, solution)
            settings = dict(json.loads(str(entries["settings"])))
        except KeyError as error:
            raise ValueError(f"The saved result is damaged: it has no {error}. Save it again.") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"The saved result is damaged: {error}") from error
    return SavedResult(jax.tree.map(_restored, problem), jax.tree.map(_restored, solution), settings)


def _entries(problem: Problem, solution: Solution, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """The arrays to save, by their names in the file."""
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise TypeError("Pass a Problem and then its Solution: save(path, problem, solution).")
    if is_traced((problem, solution)):
        raise TypeError("save writes a file and cannot be traced; call it outside jit, vmap and grad.")
    if problem.energy.ndim != 1:
        raise ValueError("`problem` is a stack of problems; save them one at a time.")
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"`settings` is a {type(settings).__name__}; pass a dict.")
    # A solution that a user built or unpickled may have no duty cycle. Its slots then transmit throughout.
    if solution.duty is None:
        solution = dataclasses.replace(solution, duty=np.ones_like(solution.bits))
    # It may lack the index of its choices too. Only with fixed inputs is that index known.
    if solution.modulation is None and not isinstance(problem.inputs, AdaptiveModulation):
        solution = dataclasses.replace(solution, modulation=np.zeros_like(solution.bits, np.int32))
    _require_match(problem, solution)
    entries: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "jaxwf_version": __version__,
        "settings": json.dumps(dict(settings or {}), default=_for_json),
        "field": problem.field,
        "receiver": problem.receiver,
    }
    entries |= _input_entries(problem.inputs)
    if problem.hardware is not None:
        entries |= {f"hardware/{name}": value for name, value in problem.hardware.figures().items()}
    entries |= {name: value for name, value in arguments_of(problem).items() if name in ARRAYS}
    entries |= {name: getattr(solution, name) for name in _SOLUTION}
    given = {name: np.asarray(value) for name, value in entries.items() if value is not None}
    return given | _flattened(solution.stats, "stats")


def _input_entries(inputs: ProblemInputs) -> dict[str, Any]:
    """The names of the constellations, and their arrays. `_inputs` is the inverse.

    The arrays of stream k have names such as "points_k", or "points_c_k" if it belongs to choice c.
    """

    def names(choice: Choice) -> list[str]:
        return [_SILENT if stream is None else stream.name for stream in choice]

    entries: dict[str, Any]
    if isinstance(inputs, AdaptiveModulation):
        entries = {"choices": [names(choice) for choice in inputs.choices], "per": inputs.per}
        streams = {f"{c}_{k}": s for c, choice in enumerate(inputs.choices) for k, s in enumerate(choice)}
    else:
        entries = {"inputs": names(inputs)}
        streams = {f"{k}": stream for k, stream in enumerate(inputs)}
    for place, stream in streams.items():
        if stream is not None:
            entries |= {f"points_{place}": stream.points, f"probabilities_{place}": stream.probabilities}
            entries[f"labels_{place}"] = None if stream.labels is None else stream.labels.astype(np.uint8)
    return entries


def _require_match(problem: Problem, solution: Solution) -> None:
    """Refuse a solution whose shapes, field or choices of modulation do not belong to the problem."""
    shape = gains_shape(problem)
    antennas = shape[-1] if problem.channels is None else problem.channels.shape[-1]
    shapes = {"powers": shape, "rotations": (*shape, shape[-1])}
    shapes["precoders"] = (*shape[:-1], antennas, shape[-1])
    shapes |= dict.fromkeys(BY_SLOT, shape[:1]) | dict.fromkeys(SCALARS, ())
    shapes["modulation"] = modulation_shape(problem)
    for name, expected in shapes.items():
        value = np.asarray(getattr(solution, name))
        if value.shape != expected or value.dtype.kind not in "biufc":
            raise ValueError(
                f"`solution.{name}` is {value.dtype} of shape {value.shape}, where the problem "
                f"needs numbers of shape {expected}. They do not belong together."
            )
    if solution.field != problem.field:
        raise ValueError(f"The solution is {solution.field} but the problem is {problem.field}.")
    index, count = np.asarray(solution.modulation), len(choices_of(problem.inputs))
    if index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= count:
        raise ValueError(
            f"`solution.modulation` is {index.dtype} from {index.min()} to {index.max()}, where the problem "
            f"needs integers from 0 to {count - 1}. They do not belong together."
        )


def _for_json(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(f"`settings` holds a {type(value).__name__}; use numbers, text, lists and dicts.")


def _flattened(tree: Mapping, prefix: str) -> dict[str, np.ndarray]:
    """Nested dictionaries as one, with slashes between the keys. `_nested` is the inverse."""
    flat: dict[str, np.ndarray] = {}
    for key, value in tree.items():
        if not isinstance(key, str) or not re.fullmatch(r"[^/\\\0]+", key):
            raise ValueError(f"`solution.{prefix}` has the key {key!r}; use text without a slash.")
        name = f"{prefix}/{key}"
        if isinstance(value, Mapping):
            flat |= _flattened(value, name)
            continue
        flat[name] = np.asarray(value)
        if flat[name].dtype.kind not in "biufcU":
            raise ValueError(f"`solution.{name}` is a {type(value).__name__}; use arrays, text and dicts.")
    return flat


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, value in flat.items():
        *parents, key = name.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[key] = value
    return tree


def _matlab_name(name: str) -> str:
    """The name with each part made a MATLAB identifier: a letter first, and at most 63 ASCII characters."""
    parts = (re.sub(r"\W", "_", part, flags=re.ASCII) for part in name.split("/"))
    return "/".join((part if part[0].isalpha() else f"x{part}")[:63] for part in parts)


def _for_matlab(value: np.ndarray) -> np.ndarray:
    """A list of texts becomes a cell array, and not a matrix of characters padded with spaces."""
    return value.astype(object) if value.dtype.kind == "U" and value.ndim else value


def _read(file: Path) -> dict[str, np.ndarray]:
    """All entries of a saved result, once its size and its format version have been checked."""
    foreign = "This is not a saved result. Only the .npz files that jaxwf saves load back."
    if file_kind(file) != "npz":
        raise ValueError(foreign)
    with zipfile.ZipFile(file) as archive:

        def entry(member: str) -> np.ndarray:
            with parsing("a saved result"), archive.open(member) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
                if stream.read(1):  # the checksum is only tested at the end of an entry
                    raise ValueError(f"{member} is longer than its header says")
            return array

        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_limit(unpacked, limits.MAX_FILE_BYTES, "bytes once unpacked")
        if "format_version.npy" not in archive.namelist():
            raise ValueError(foreign)
        version = entry("format_version.npy")
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise ValueError(foreign)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The file has format version {version}, and jaxwf {__version__} reads versions up to "
                f"{FORMAT_VERSION}. Upgrade jaxwf."
            )
        return {member.removesuffix(".npy"): entry(member) for member in archive.namelist()}


def _inputs(entries: dict[str, np.ndarray]) -> ProblemInputs:
    def stream(place: str, name: str) -> Constellation:
        if name != "custom":
            return as_constellation(name)
        arrays = entries[f"points_{place}"], entries[f"probabilities_{place}"]
        checked = Constellation(*arrays, entries.get(f"labels_{place}"))
        return unchecked(*arrays, name=name, labels=checked.labels)  # normalising again changes last digits

    if "choices" not in entries and "per" not in entries:
        return tuple(stream(f"{k}", str(name)) for k, name in enumerate(entries["inputs"]))
    names = entries["choices"]
    if names.ndim != 2 or names.dtype.kind != "U":
        raise ValueError(
            f"`choices` is {names.dtype} of shape {names.shape}, and not a row of names for each choice."
        )
    choices = [
        [None if name == _SILENT else stream(f"{c}_{k}", name) for k, name in enumerate(row)]
        for c, row in enumerate(names.tolist())
    ]
    return AdaptiveModulation(choices, entries["per"].tolist())


def _problem(entries: dict[str, np.ndarray]) -> Problem:
    arguments: dict[str, Any] = {
        name: entries[name] for name, declared in ARRAYS.items() if declared.is_required or name in entries
    }
    arguments |= {name: str(entries[name]) for name in ("field", "receiver")}
    if any(name.startswith("hardware/") for name in entries):
        saved = [name for name in FIGURES if name in _FIRST_FIGURES or f"hardware/{name}" in entries]
        arguments["hardware"] = Hardware(**{name: entries[f"hardware/{name}"] for name in saved})
    return Problem(**arguments, inputs=_inputs(entries))


def _restored(value: Any) -> Any:
    """A loaded value as text or as a JAX array. It stays a NumPy array if JAX would change its dtype."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        return array.tolist()
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
