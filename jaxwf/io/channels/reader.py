"""Reading channel matrices H, or the power gains g of parallel streams, from a file.

A file of gains gives the matrices H = diag(√g), and complex coefficients h give the gains g = |h|².
Gains in decibels are converted by g = 10^(dB / 10).
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxwf.io import limits
from jaxwf.io.channels.axes import MATRIX, STREAMS, Axes, arrange, named_axes, usual_axes
from jaxwf.io.channels.gain_table import DECIBELS, ChannelData, read_gain_table
from jaxwf.io.parsing.arrays import load_variable
from jaxwf.io.parsing.cells import is_marker
from jaxwf.io.parsing.files import ARRAY_KINDS, FilePath, file_kind, reading
from jaxwf.io.parsing.tables import open_table

# 1000 dB would be a gain of 10¹⁰⁰, so a larger value must be a linear gain.
_MOST_DECIBELS = 1000
# The square of a coefficient up to this size is finite in float64.
_LARGEST_COEFFICIENT = np.float64(1e150)
_FALLBACK = "For any other layout, load the file with pandas or NumPy, and save the array of values as .npy."
_PARTS_REMEDY = "If an axis of length 2 holds real and imaginary parts, name it part in `axes`"


def read_channels(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: Axes | None = None,
    db: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> np.ndarray:
    """Read the channel matrices H of N slots from a file.

    A `.npy`, `.npz` or `.mat` file (v5 or v7.3) holds the matrices themselves. A table (CSV or `.xlsx`), or
    an array that is read with `db=True`, describes parallel streams as it does for `read_gains`. Its power
    gains then give the matrices `diag(sqrt(gain))`, and its complex coefficients h give `diag(h)`.

    Args:
        path: the file.
        variable: the array to read from a `.npz` or `.mat` file that holds several. `"run.H"` is a field of a
            struct.
        axes: the order of the axes in the file (for `.mat`, as MATLAB shows it), such as
            `"rx,tx,subcarrier"`. The names are `slot` (or `time` or `packet`), `subcarrier` (or `frequency`),
            `rx`, `tx`, and `part` for an axis of real and imaginary parts. Gains have `stream` in place of
            `rx` and `tx`. An axis that is left out has length 1.
        db: whether the values are power gains in decibels, as for `read_gains`.
        columns: the columns of a table that hold the streams, as for `read_gains`.
        decimal: the decimal mark of a table, `"."` or `","`. It is needed if every number with a mark looks
            like `1,234`.
        encoding: the encoding of a text file that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
        sheet: the sheet of a workbook, by name or by position from 0. It is needed if several sheets hold
            numbers.

    Returns:
        A NumPy array of linear amplitudes, of shape `(N, rx, tx)`, or `(N, F, rx, tx)` with F subcarriers. A
        single matrix gives N = 1. The array is real if the file's values are. It is not normalised, so scale
        it to unit noise power before you pass it to `Problem`.

    Raises:
        ValueError: if the file is damaged, ambiguous or too large, or if a value is missing or not finite.
            The message names any option that settles the doubt.
        OSError: if the file cannot be opened.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/H.npy", np.ones((4, 2, 64), complex))
        ...     read_channels(f"{folder}/H.npy", axes="rx,tx,subcarrier").shape
        (1, 64, 4, 2)

    The order of the axes:
        Without `axes`, an array must be in the order of the result, with at most 16 antennas or streams. A
        shape that suggests another order, such as `(2, 2, 10)`, needs `axes`. So does a MATLAB array of three
        or more axes, unless it is `(N, rx, tx)` with N above 16.

    Complex arrays:
        An array may be complex, or hold records with two fields such as `re` and `im` or `I` and `Q`. It may
        also be real, with an axis of length 2 for the parts in any position, as in `axes="slot,rx,tx,part"`.
        Two variables or fields of one shape that are named as parts (`H.re` and `H.im`, `H_real` and
        `H_imag`, `Hr` and `Hi`) are one complex array, `H`.

        Without `axes`, a real array is read as real channels. The reader warns if the array has four axes and
        the first, the second or the last has length 2.

    MATLAB cells and structs:
        - A cell of matrices `H{n}`, or a field of a struct array `run(n).H`, gives one matrix per slot. For
          `read_gains`, each element is one row or column of gains.
        - A two-dimensional cell, or a cell of larger arrays, needs `axes`. The cell's axes come before those
          of an element, so `H{n,f}` has `"slot,subcarrier,rx,tx"`.
        - A struct gives a variable for each field, such as `run.link.H`. `variable="run"` lets the reader
          choose among its fields.
        - Text, logicals, times, categoricals and function handles are never the data, and are passed over. In
          a v5 file, however, a logical array inside a struct or a cell counts as numbers.
        - A sparse matrix, a table, another object, a ragged or mixed cell, and a pickled object in a `.npz`
          file are never loaded. Any of them might be the data, so an array beside it needs `variable`.

    Which variable is read:
        Without `variable`, single numbers beside an array are passed over. So are vectors beside an array of
        three or more axes, unless only a vector has a name such as `h` or `gain`. Exactly one variable must
        remain. The reader does not apply a variable with a name such as `scale` or `unit`, so an array beside
        one needs `variable`.

    Limits:
        A file may have 8 GiB, and an array 250 million values. The cells and structs of a v5 `.mat` file are
        read whole, and may have 1 GiB once unpacked. An HDF5 dataset that is packed with a `scale_factor` or
        an `add_offset` is refused. So are Touchstone files (`.s2p` and the like, `.ts`, or any text with
        their option line); save their entries from transmit to receive ports as an array.
    """
    return read_samples(path, True, variable, axes, db, columns, decimal, encoding, sheet)[0]


def read_gains(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: Axes | None = None,
    db: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> np.ndarray:
    """Read the power gains of K parallel streams in N slots from a file.

    The file is a table (CSV or `.xlsx`), or an array in a `.npy`, `.npz` or `.mat` file. It holds power
    gains, or complex coefficients h whose gains are `|h|²`. The rules of `read_channels` for axes, complex
    arrays, MATLAB files and sizes apply here too.

    Args:
        path: the file.
        variable: the array to read from a `.npz` or `.mat` file that holds several. `"run.g"` is a field of a
            struct.
        axes: the order of the axes in the file, such as `"stream,slot"`. The names are `slot`, `subcarrier`,
            `stream`, and `part` for an axis of real and imaginary parts. An axis that is left out has length
            1. A complex array other than a vector needs `axes`, since it might hold matrices.
        db: whether the values are in decibels. By default they are if the header says so, and otherwise they
            are linear and must not be negative. It is needed if only the text around the data, a column of
            units or a variable's name mentions dB.
        columns: the columns of a table that hold the streams, by name or by position from 0, as a sequence or
            as text with commas between them. By default they are all columns with numbers, except times and
            row numbers.
        decimal: the decimal mark of a table, `"."` or `","`. It is needed if every number with a mark looks
            like `1,234`.
        encoding: the encoding of a text file that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
        sheet: the sheet of a workbook, by name or by position from 0. It is needed if several sheets hold
            numbers.

    Returns:
        A NumPy array of linear power gains, of shape `(N, K)`, or `(N, F, K)` with F subcarriers.

    Raises:
        ValueError: if the file is damaged, ambiguous or too large, or if a gain is missing or negative. The
            message names any option that settles the doubt.
        OSError: if the file cannot be opened.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savetxt(f"{folder}/g.csv", [[20, 0]], delimiter=",", header="gain 1 (dB),gain 2 (dB)")
        ...     read_gains(f"{folder}/g.csv").tolist()
        [[100.0, 1.0]]

    Tables of gains:
        A table has a row for each slot and a column for each stream. With a column named `subcarrier` or
        `frequency`, it has a row for each subcarrier of each slot.

        - Complex coefficients may be written as `0.6+0.8i` or `(0.6+0.8j)`, or in pairs of columns such as
          `h1_re,h1_im` or `I,Q`. `read_channels` keeps their phase. Coefficients with names like `h11,h12`
          are refused, since a matrix is not a set of parallel streams.
        - A column that says which stream a row is for, as in `slot,stream,gain`, is refused. So are
          amplitudes `|h|`, losses, phases, and a real or imaginary part without its partner. With `columns`,
          the reader takes them as they are, converts nothing, and warns.
        - Without `columns`, nothing that holds numbers is left unread. Cells such as `3 dB` or `[3 4 0 1]`, a
          column of another quantity, and a header with too few names are therefore refused. Load such a file
          with pandas or NumPy, and save the array as `.npy`.
        - The streams keep the file's order, unless `columns` sets another. A header such as `gain 2,gain 1`
          gives a warning.
        - A header may consist of numbers beside an index, as in `,0,1` or `slot,1,2`. In `columns`, such a
          name wins over a position. A first line of only `0,1,…` may be a header or gains, and is refused.
        - A second series or unit, a sign or a factor, and a first row that looks like a header of codes are
          refused even with `columns`, as they are by `read_harvest`.
    """
    return read_samples(path, False, variable, axes, db, columns, decimal, encoding, sheet)[0]


def read_samples(
    path: FilePath,
    matrices: bool,
    variable: str | None = None,
    axes: Axes | None = None,
    db: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The result of `read_channels` (if `matrices`) or `read_gains`, with notes on what was read."""
    with reading(path, _FALLBACK) as file:
        kind = file_kind(file)
        if kind in ARRAY_KINDS:
            source = _from_array(file, kind, variable, columns, db)
        elif variable is not None:
            raise ValueError("A table has no variables. Choose its gains with `columns`, not `variable`.")
        else:
            with open_table(file, kind, decimal=decimal, encoding=encoding, sheet=sheet) as table:
                source = read_gain_table(table, columns, db)
        # Only an array file can hold whole matrices. Tables, and values in decibels, describe parallel
        # streams.
        inner = MATRIX if matrices and kind in ARRAY_KINDS and not db else STREAMS
        names = source.axes if axes is None else named_axes(axes, inner)
        coefficients = inner == MATRIX or source.values.dtype.kind == "c" or "part" in (names or ())
        values = _coefficients(source, inner, names) if coefficients else _gains(source)
        if names is None:
            names = usual_axes(values.shape, inner, kind in ("mat", "hdf5"), source.cell_axes)
        samples = arrange(values, names, inner, source.cell_axes)
        origin = ", as assumed; `axes` sets another" if axes is None else ""
        notes = [*source.notes, f"shape {values.shape} in the axis order {','.join(names) or 'slot'}{origin}"]
        if inner == MATRIX:
            if axes is None:
                notes += _doubt_parts(values, file)
            least = np.float64 if samples.dtype.kind in "iu" else np.float32
            return np.ascontiguousarray(samples, dtype=np.result_type(samples.dtype.type, least)), notes
        if coefficients:
            samples = samples.astype(complex)
            notes.append("the values are complex coefficients h, whose gain is |h|^2")
        else:
            notes.append("gains in dB" if source.db else "linear power gains")
        if matrices:
            return _diagonal(samples if coefficients else np.sqrt(samples)), notes
        return np.ascontiguousarray(samples.real**2 + samples.imag**2 if coefficients else samples), notes


def _from_array(file: Path, kind: str, variable: str | None, columns: object, db: bool | None) -> ChannelData:
    if columns is not None:
        raise ValueError("`columns` applies to tables only. Leave it out.")
    name, values, cell_axes = load_variable(
        file, kind, variable, "variable", limits.MAX_VALUES, db is not None
    )
    if db is None and DECIBELS.search(name):
        raise ValueError(f"The name {name!r} mentions dB. Say with `db` whether it holds gains in decibels.")
    note = f"variable {name!r}" + ", with the axes of its cell or struct array first" * bool(cell_axes)
    return ChannelData(values, [note] if name else [], db, cell_axes=cell_axes)


def _coefficients(source: ChannelData, inner: tuple[str, ...], names: list[str] | None) -> np.ndarray:
    """The values as channel coefficients, once they are checked to be finite and not decibels."""
    if source.db:
        raise ValueError("The values are complex, so they are not gains in decibels. Read them without `db`.")
    if inner == STREAMS and names is None and source.lines is None and source.values.squeeze().ndim > 1:
        raise ValueError(
            "The array is complex, so it may hold channel matrices. Use `read_channels`, or give `axes` to "
            "take each entry h for a stream of gain |h|^2."
        )
    _refuse(~np.isfinite(source.values), "is NaN or infinite. Fill in that sample.", source.lines)
    if inner == STREAMS:
        _refuse(np.abs(source.values) > _LARGEST_COEFFICIENT, "is too large. Correct it.", source.lines)
    return source.values


def _gains(source: ChannelData) -> np.ndarray:
    """The values as linear power gains. Missing and negative gains are refused."""
    values, lines = source.values.astype(float), source.lines
    missing = np.isnan(values) | np.isposinf(values) | is_marker(values)
    _refuse(missing, "is missing or infinite. Fill in that sample.", lines)
    if source.db:
        _refuse(values > _MOST_DECIBELS, "is too large to be in decibels. Check `db`.", lines)
        return 10 ** (values / 10)
    remedy = (
        "If the values are decibels, give `db`. If they are amplitudes, square them."
        + f" {_PARTS_REMEDY}." * (2 in values.shape)
    )
    _refuse(values < 0, f"is negative, which a power gain cannot be. {remedy}", lines)
    return values


def _doubt_parts(values: np.ndarray, file: Path) -> list[str]:
    """Notes for a real array in which an axis of length 2 might hold real and imaginary parts.

    Small real matrices are common, and get only a note. Real matrices on subcarriers also get a warning,
    since any delay makes a frequency response complex.
    """
    if values.dtype.kind == "c" or values.ndim < 3:
        return []
    doubt = f"the values were taken as real channels. {_PARTS_REMEDY}"
    if values.ndim == 4 and 2 in (*values.shape[:2], values.shape[-1]):
        warnings.warn(f"{file.name}: {doubt}; if not, give `axes` without it.", stacklevel=4)
    return [doubt] if 2 in values.shape else []


def _diagonal(entries: np.ndarray) -> np.ndarray:
    streams = entries.shape[-1]
    remedy = "Check `axes` and `columns`."
    limits.check_limit(entries.size * streams, limits.MAX_VALUES, "matrix entries", remedy)
    return np.ascontiguousarray(entries)[..., None] * np.eye(streams)


def _refuse(wrong: np.ndarray, complaint: str, lines: np.ndarray | None = None) -> None:
    """Raise an error that gives the place of the first `wrong` value, if there is one."""
    if wrong.any():
        index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
        place = f"The value at {index}" if lines is None else f"Line {lines[index[:-1]]}: a gain"
        raise ValueError(f"{place} {complaint}")
