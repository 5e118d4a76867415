"""One numeric array from a .npy, .npz or .mat file. Sizes are checked from headers; nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxwf.io import limits
from jaxwf.io.parsing.files import parsing

Shapes = dict[str, tuple[int, ...] | None]  # None for a variable that is not a numeric array
_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def load_array(path: Path, kind: str, variable: str | None, option: str) -> np.ndarray:
    """The array called `variable`, or the only likely one, with its axes as its author saw them."""
    load = {"npy": _load_npy, "npz": _load_npz, "mat": _load_mat, "hdf5": _load_hdf5}[kind]
    return load(path, variable, option)


def _choose(shapes: Shapes, variable: str | None, option: str) -> str:
    numeric = {name: shape for name, shape in shapes.items() if shape is not None}
    listed = ", ".join(f"{name!r} {shape}" for name, shape in list(numeric.items())[:24])
    if variable is None:
        # Single numbers beside an array are its settings.
        names = [name for name, shape in numeric.items() if math.prod(shape) > 1] or list(numeric)
        if len(names) > 1:  # and vectors beside an array of more axes are the values along its axes
            deep = [name for name in names if sum(size > 1 for size in numeric[name]) > 1]
            names = deep if len(deep) == 1 and len(numeric[deep[0]]) > 2 else names
        if len(names) > 1:
            raise ValueError(f"The file holds several arrays: {listed}. Choose one with `{option}`.")
    else:
        names = [name for name in shapes if name == variable]
        names = names or [name for name in shapes if name.casefold() == str(variable).casefold()]
        if len(names) != 1:
            raise ValueError(
                f"`{option}` {variable!r} is not in the file. Its arrays are: {listed or 'none'}."
            )
    if not names or names[0] not in numeric:
        raise ValueError(
            f"{repr(names[0]) + ' is not a' if names else 'The file holds no'} plain array of numbers. "
            "Pickled objects, text, structs, cells and sparse matrices are never loaded: "
            "save the numbers as an array of their own."
        )
    size = math.prod(numeric[names[0]])
    if size == 0:
        raise ValueError(f"The array is empty, with shape {numeric[names[0]]}. Save it again with its data.")
    limits.check_limit(size, limits.MAX_VALUES, "values")
    return names[0]


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape if dtype.kind in "iufc" else None


def _load_npy(path: Path, variable: str | None, option: str) -> np.ndarray:
    if variable is not None:
        raise ValueError(f"A .npy file holds one array, without a name. Leave `{option}` out.")
    with parsing(".npy"), path.open("rb") as file:
        shape = _npy_shape(file)
    _choose({"": shape} if shape is not None else {}, None, option)
    with parsing(".npy"):
        return np.load(path, allow_pickle=False)


def _load_npz(path: Path, variable: str | None, option: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with parsing(".npz"), archive.open(member) as file:
                    shapes[member.removesuffix(".npy")] = _npy_shape(file)
        name = _choose(shapes, variable, option)
        with parsing(".npz"), archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _load_mat(path: Path, variable: str | None, option: str) -> np.ndarray:
    import scipy.io

    with path.open("rb") as file:
        with parsing("a MATLAB file"):
            contents = scipy.io.whosmat(file)
        shapes = {name: shape if kind in _MATLAB_NUMBERS else None for name, shape, kind in contents}
        name = _choose(shapes, variable, option)
        with parsing("a MATLAB file"):
            return scipy.io.loadmat(file, variable_names=[name])[name]


def _load_hdf5(path: Path, variable: str | None, option: str) -> np.ndarray:
    import h5py

    shapes: Shapes = {}

    def describe(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
        numeric &= (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
        shape = (0,) if item.attrs.get("MATLAB_empty") else item.shape or ()
        shapes[name.replace("/", ".")] = (shape[::-1] if from_matlab else shape) if numeric else None
        items[name.replace("/", ".")] = item

    items: dict[str, h5py.Dataset] = {}
    with parsing("a MATLAB v7.3 file"):
        file = h5py.File(path, "r")
    with file:
        # MATLAB stores arrays column by column, so HDF5 shows their axes reversed.
        from_matlab = file.userblock_size > 0 or path.suffix.lower() == ".mat"
        with parsing("a MATLAB v7.3 file"):
            file.visititems(describe)
        name = _choose(shapes, variable, option)
        with parsing("a MATLAB v7.3 file"):
            array = np.asarray(items[name][()])
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    return array.T if from_matlab else array
