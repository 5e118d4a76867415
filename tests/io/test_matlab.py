"""MATLAB's containers and objects, in files written here and in the real ones that SciPy ships."""

import itertools
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxwf.io import limits, read_channels, read_gains, read_harvest

H = np.random.default_rng(0).normal(size=(5, 4, 3, 2, 2)) @ [1, 1j]  # slot, subcarrier, rx, tx
POSITIONS = np.ones((3, 2))


class Opaque(NamedTuple):
    """An instance of a MATLAB class. The variable holds only numbers that point into a hidden workspace."""

    kind: str
    pointer = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]).T


def cell(items, shape=(-1, 1)):
    return np.fromiter(items, object).reshape(shape)


def struct_array(shape=(1, -1), **fields):
    return np.rec.fromarrays([cell(items, shape) for items in fields.values()], names=list(fields))


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def v5_matrix(name, value):
    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def head(shape):
        return element(5, np.int32(shape).tobytes()) + element(1, name.encode())

    if isinstance(value, Opaque):
        names = [element(1, text.encode()) for text in (name, "MCOS", value.kind)]
        return matrix(17, *names, v5_matrix("", value.pointer))
    if isinstance(value, dict):
        fields = b"".join(field.encode().ljust(32, b"\0") for field in value)
        contents = [v5_matrix("", item) for item in value.values()]
        return matrix(2, head((1, 1)), element(5, struct.pack("<i", 32)), element(1, fields), *contents)
    kind, code = {"uint8": (9, 2), "uint32": (13, 6)}.get(value.dtype.name, (6, 9))
    parts = [value.real, value.imag][: 1 + np.iscomplexobj(value)]
    data = [element(code, part.tobytes("F")) for part in parts]
    return matrix(kind | 0x800 * (len(parts) - 1), head(value.shape), *data)


def holds_object(value):
    return any(map(holds_object, value.values())) if isinstance(value, dict) else isinstance(value, Opaque)


def save_v5(path, variables, compress=False):
    """SciPy writes all but the objects, which go first."""
    objects = {name: value for name, value in variables.items() if holds_object(value)}
    plain = {name: value for name, value in variables.items() if name not in objects}
    scipy.io.savemat(path, plain, do_compression=compress)
    if objects:
        objects[""] = np.arange(200, dtype=np.uint8)[None]  # the workspace
        packed = [v5_matrix(name, value) for name, value in objects.items()]
        if compress:
            packed = [struct.pack("<II", 15, len(data)) + data for data in map(zlib.compress, packed)]
        saved = path.read_bytes()
        path.write_bytes(saved[:128] + b"".join(packed[:-1]) + saved[128:] + packed[-1])


def save_v73(path, variables):
    numbers = itertools.count()

    def references(items):
        refs = [put(file.require_group("#refs#"), str(next(numbers)), item).ref for item in items.T.flat]
        return np.array(refs, h5py.ref_dtype).reshape(items.T.shape)

    def put(group, name, value):
        if isinstance(value, Opaque):
            item, kind = group.create_dataset(name, data=value.pointer), value.kind
            file.require_group("#subsystem#")[str(next(numbers))] = np.ones((7, 7))
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.uint16([list(value.encode())]).T), "char"
        elif scipy.sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item.attrs["MATLAB_sparse"] = value.shape[0]
            item.update(data=value.data, ir=value.indices, jc=value.indptr)
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(item, field, content)
        elif (value := np.atleast_2d(value)).dtype.names:
            item, kind = group.create_group(name), "struct"
            item.update({field: references(value[field]) for field in value.dtype.names})
        elif value.dtype == object:
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        elif value.size == 0:
            item, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            item.attrs["MATLAB_empty"] = 1
        elif value.dtype == bool:
            item, kind = group.create_dataset(name, data=np.uint8(value.T)), "logical"
        else:
            pairs = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
            item, kind = (
                group.create_dataset(name, data=pairs if np.iscomplexobj(value) else value.T),
                "double",
            )
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


SAVERS = {"v6": save_v5, "v7": lambda path, variables: save_v5(path, variables, True), "v7.3": save_v73}


@pytest.fixture(params=SAVERS)
def mat(request, tmp_path):
    def save(**variables):
        SAVERS[request.param](tmp_path / "lab.mat", variables)
        return tmp_path / "lab.mat"

    return save


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_matrix_a_slot_needs_no_option(mat, count):
    h = H[:count, 0]
    for value in (
        cell(h),
        cell(h, (1, -1)),
        struct_array(H=h, snr=[20.0] * count),
        cell({"H": m} for m in h),
    ):
        assert_array_equal(read_channels(mat(run=value, fc=2.4e9)), h, strict=True)


def test_a_real_element_does_not_make_the_cell_real(mat):
    assert_array_equal(read_channels(mat(H=cell([POSITIONS, H[0, 0]]))), [POSITIONS, H[0, 0]])


def test_cells_of_gains_and_readings(mat):
    gains = np.abs(H[:, 0, :, 0])
    assert_array_equal(read_gains(mat(g=cell(gains[:, None]))), gains)
    assert_array_equal(read_gains(mat(g=cell(gains[..., None]))), gains)
    assert_array_equal(read_gains(mat(g=cell(gains[:, 0]))), gains[:, :1])
    assert_array_equal(read_gains(mat(g=cell([2.0]))), [[2]])
    path = mat(log=struct_array(t=np.arange(5.0), joules=gains[:, 0]))
    assert_allclose(read_harvest(path, column="log.joules").energy, gains[:, 0])


@pytest.mark.parametrize(
    ("value", "axes", "message"),
    [
        (cell([H[0, 0], H[1, 0], H[2, 0, :2]]), None, r"ragged.*\(3, 2\).*\{3,1\} has \(2, 2\)"),
        (cell([H[0, 0], np.empty((0, 0))], (1, 2)), None, r"ragged.*\{1,2\} has \(0, 0\)"),
        (cell([H[0, 0], "lost"]), None, "not all of numbers"),
        (cell(H.reshape(20, 3, 2), (5, 4)), None, r"\(5, 4, 3, 2\).*`axes`.*'slot,subcarrier,rx,tx'"),
        (cell(H), None, "`axes`"),
        (cell(H[:, 0]), "rx,tx,slot", "first axis runs over the cell"),
        (cell(H[:1, 0]), "rx,tx,slot", "first axis runs over the cell"),
        (cell(H[:, 0]), "slot,subcarrier,rx,tx", "names 4 axes"),
    ],
)
def test_mistakes_in_cells(mat, value, axes, message):
    with pytest.raises(ValueError, match=message):
        read_channels(mat(H=value), axes=axes)


def test_fields(mat):
    path = mat(run={"up": {"H": H[0, 0], "site": "roof"}, "down": {"H": H[1, 0], "fc": 2.4e9}})
    with pytest.raises(ValueError, match=r"'run.up.H' \(3, 2\).*`variable`"):
        read_channels(path)
    with pytest.raises(ValueError, match=r"'H' is not in the file.*'run.down.H'"):
        read_channels(path, variable="H")
    for name in ("run.down.H", "RUN.down.h", "run.down"):
        assert_array_equal(read_channels(path, variable=name), H[1:2, 0])


def test_what_cannot_be_data_is_passed_over(mat):
    extras = {kind: Opaque(kind) for kind in ("string", "datetime", "duration", "categorical")}
    extras |= {"names": cell(["roof", "yard"]), "valid": np.ones((3, 3), bool), "none": np.empty((0, 0))}
    assert_array_equal(read_channels(mat(H=H[0, 0], **extras)), H[:1, 0])
    assert_array_equal(read_channels(mat(run={"day": Opaque("datetime"), "H": H[0, 0]})), H[:1, 0])
    with pytest.raises(ValueError, match=r"No array of numbers.*'day' \(of type datetime\)"):
        read_channels(mat(day=Opaque("datetime")))


@pytest.mark.parametrize(
    "value",
    [
        Opaque("table"),
        Opaque("Measurement"),
        {"log": Opaque("timetable")},
        scipy.sparse.csc_matrix(np.eye(3)),
        cell([H[0, 0], H[0, 0, :2]]),
        cell(["H", H[0, 0]]),
        cell(H[:, 0, 0]),
        {"H": H[0, 0]},
    ],
)
def test_what_might_be_the_data_does_not_hand_the_choice_to_another(mat, value):
    for other in (POSITIONS, np.ones((20, 3, 2))):
        path = mat(H=value, positions=other)
        with pytest.raises(ValueError, match="Several.*'H.*`variable`"):
            read_channels(path)
        assert_array_equal(read_channels(path, variable="positions"), other.reshape(-1, 3, 2))


def test_a_cell_is_measured_whole(mat, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 29)
    with pytest.raises(ValueError, match="Too many values: 30"):
        read_channels(mat(H=cell(H[:, 0])))


def test_a_large_v5_struct_is_not_opened(tmp_path, monkeypatch):
    save_v5(path := tmp_path / "lab.mat", {"run": {"H": np.zeros((999, 9))}, "H": H[0, 0]}, compress=True)
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 10 * path.stat().st_size)
    assert_array_equal(read_channels(path, variable="H"), H[:1, 0])
    monkeypatch.setattr(scipy.io, "loadmat", pytest.fail)
    with pytest.raises(ValueError, match="too large.*-v7.3"):
        read_channels(path, variable="run.H")


def test_a_cut_file_does_not_hand_the_choice_to_what_is_left(tmp_path):
    save_v5(path := tmp_path / "lab.mat", {"positions": POSITIONS, "site": "roof" * 50, "H": H[0, 0]})
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(ValueError, match="cut short.*'site'"):
        read_channels(path)
    assert_array_equal(read_channels(path, variable="positions"), [POSITIONS])


def test_files_that_matlab_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (folder / "parabola.mat").exists():
        pytest.skip("SciPy is installed without its test files")
    outcomes = {}
    for path in folder.glob("*.mat"):
        try:
            outcomes[path.stem] = read_channels(path)
        except ValueError as error:
            outcomes[path.stem] = str(error)
    damaged = {name for name, outcome in outcomes.items() if "damaged" in str(outcome)}
    assert damaged == {name for name in outcomes if name.startswith(("bad_", "corrupted_", "malformed"))}
    assert "which holds 'parabola' (of type function_handle)." in outcomes["parabola"]
    for version in ("6.1_SOL2", "7.4_GLNX86"):  # big-endian, and compressed
        field = read_channels(folder / f"teststruct_{version}.mat", variable="teststruct.complexfield")
        assert_allclose(field, np.array([[[2**0.5, np.e, np.pi]]]) * (1 + 1j))
    assert_allclose(outcomes["testhdf5_7.4_GLNX86"], [[np.arange(9) * np.pi / 4]])


@pytest.mark.parametrize("seed", range(16))
def test_every_form_gives_the_same_channels(tmp_path, seed):
    rng = np.random.default_rng(seed)
    channels = rng.normal(size=(*rng.integers(2, 5, 4), 2)) @ [1, 1j]
    array, names = channels, ["slot", "subcarrier", "rx", "tx"]
    if rng.random() < 0.5:
        array, names = np.stack([array.real, array.imag], -1), [*names, "part"]
    order = rng.permutation(len(names))
    array, names = array.transpose(order), [names[axis] for axis in order]

    np.save(tmp_path / "h.npy", array)
    np.savez(tmp_path / "h.npz", H=array, f=np.arange(9.0), site="roof")
    forms = {"plain": array, "field": {"link": {"H": array, "day": Opaque("datetime")}}}
    for depth in (1, 2) if set(names[:2]) != {"rx", "tx"} else (2,):
        items, shape = array.reshape(-1, *array.shape[depth:]), (*array.shape[:depth], 1)[:2]
        forms[f"cell{depth}"] = cell(items, shape)
        forms[f"structs{depth}"] = struct_array(shape, H=items, site=["roof"] * len(items))
    forms["nested"] = {"H": cell(map(cell, array))}
    for (form, value), (version, save) in itertools.product(forms.items(), SAVERS.items()):
        save(
            tmp_path / f"{form}_{version}.mat", {"note": Opaque("string"), "f": np.arange(9.0), "run": value}
        )

    streams = [{"rx": "stream"}.get(name, name) for name in names if name != "tx"]
    for path in tmp_path.iterdir():
        assert_array_equal(read_channels(path, axes=names), channels, strict=True, err_msg=path.name)
    np.save(tmp_path / "g.npy", array.take(0, names.index("tx")))
    assert_allclose(read_gains(tmp_path / "g.npy", axes=streams), np.abs(channels[..., 0]) ** 2)
