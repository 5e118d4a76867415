import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxwf.io import read_channels, read_gains, read_harvest
from jaxwf.io.channels import fit_slots
from jaxwf.io.parsing.files import file_kind

H = np.random.default_rng(0).normal(size=(20, 5, 3, 2, 2)) @ [1, 1j]  # slot, subcarrier, rx, tx


def save_v73(path, **arrays):
    """As MATLAB does: axes reversed, complex numbers as pairs, and a text header before the HDF5 data."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            pairs = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            file.create_dataset(name, data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("site", data=np.ones((4, 1), "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "npz": np.savez_compressed,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays | {"site": "roof"}),
    "v73.mat": save_v73,
}


@pytest.fixture
def npy(tmp_path):
    def save(array):
        np.save(tmp_path / "array.npy", array)
        return tmp_path / "array.npy"

    return save


@pytest.mark.parametrize("array", [H, H[:, 0], H[:2, 0].real, H[:1], H.astype(np.complex64)])
def test_own_order_needs_no_option(npy, array):
    assert_array_equal(read_channels(npy(array)), array, strict=True)


def test_one_matrix_is_static(npy):
    assert_array_equal(read_channels(npy(np.eye(2, 3, dtype=">i2"))), np.eye(2, 3)[None], strict=True)


@pytest.mark.parametrize("form", SAVERS)
def test_containers(tmp_path, form):
    path = tmp_path / f"h.{form}"
    SAVERS[form](path, H=H.transpose(2, 3, 1, 0), f=np.arange(5.0)[None], fc=np.ones((1, 1)))
    with pytest.raises(ValueError, match=r"\(3, 2, 5, 20\).*`axes`"):
        read_channels(path)
    assert_array_equal(read_channels(path, axes="rx,tx,frequency,time"), H)

    SAVERS[form](path, up=H[0, 0], down=H[1, 0])
    with pytest.raises(ValueError, match="`variable`"):
        read_channels(path)
    with pytest.raises(ValueError, match=r"`variable` 'H'.*'down' \(3, 2\)"):
        read_channels(path, variable="H")
    assert_array_equal(read_channels(path, variable="down"), H[1:2, 0])
    assert_array_equal(read_channels(path, variable="down", axes="rx,tx,slot"), H[1:2, 0])

    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="cut short"):
        read_channels(path, variable="down")


@pytest.mark.parametrize(
    ("array", "axes", "expected"),
    [
        (H[0].T, ["TX", "Rx", "subcarriers"], H[:1]),
        (H[:, 0, :, 0], "packet rx", H[:, 0, :, :1]),
        (H[:, :, 0, 0], "(time, freq)", H[:, :, :1, :1]),
        (H[None, :, 0, 0, 0], "slot", H[:, 0, :1, :1]),
    ],
)
def test_axes(npy, array, axes, expected):
    assert_array_equal(read_channels(npy(array), axes=axes), expected, strict=True)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((2, 2, 100)), {}, "`axes`"),
        (np.ones((2, 2, 10)), {}, "`axes`"),
        (np.ones((100, 2)), {}, "`axes`"),
        (H, {"axes": "slot,rx,tx"}, "`axes` names 3 axes"),
        (H, {"axes": "slot,rx,rx,tx"}, "repeated"),
        (H, {"axes": "slot,user,rx,tx"}, "'user'"),
        (H, {"variable": "H"}, "`variable`"),
        (H, {"db": True}, "complex"),
        (H[:, 0], {"axes": "slot,rx,part"}, "complex already"),
        (H[:, 0].real, {"axes": "slot,part,tx"}, "part an axis of length 3"),
        (H[0, 0].real, {"axes": "rx,tx,part"}, "part an axis of length 1"),
        (np.stack([H.real, H.imag], -1), {}, "`axes`.*'rx,tx,subcarrier,slot,part'"),
        (np.zeros((2, 2), [("gain", "f8"), ("phase", "f8")]), {}, "records"),
        (np.array([[1, 2], [np.nan, 3]]), {}, r"\(1, 0\) is NaN"),
        (np.ones((0, 2, 2)), {}, "empty"),
        (np.array([{"H": 1}]), {}, "never loaded"),
    ],
)
def test_mistakes(npy, array, options, message):
    with pytest.raises(ValueError, match=message):
        read_channels(npy(array), **options)


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(("real", "joined"), [("f4", "c8"), (">f8", "c16"), ("i2", "c16")])
def test_parts_on_any_axis(npy, place, real, joined):
    h = (1000 * H[:, 0]).round()
    h[0, 0, 0] = -999 + 30_000j  # a table's marker of a missing value, and a square that overflows int16
    path = npy(np.stack([h.real, h.imag], place).astype(real))
    names = ["slot", "rx", "tx"]
    names.insert(place, "part")
    assert_array_equal(read_channels(path, axes=names), h.astype(joined), strict=True)
    axes = ",".join(names).replace("rx", "subcarrier").replace("tx", "stream")
    assert_allclose(read_gains(path, axes=axes), np.abs(h) ** 2, strict=True)
    with pytest.raises(ValueError, match="complex.*`db`"):
        read_gains(path, axes=axes, db=True)


@pytest.mark.parametrize(("real", "imag"), [("re", "im"), ("Real", "Imag"), ("r", "i"), ("I", "Q")])
def test_parts_as_fields(npy, real, imag):
    assert_array_equal(read_channels(npy(np.rec.fromarrays([H.imag, H.real], names=[imag, real]))), H)


@pytest.mark.parametrize("place", [1, 3])
def test_what_may_be_parts_is_remarked(npy, place):
    h = H[:, :3, :, 0]
    array = np.stack([h.real, h.imag], place)
    with pytest.warns(UserWarning, match="array.npy.*part in `axes`") as caught:
        assert_array_equal(read_channels(npy(array)), array)
    assert caught[0].filename == __file__
    assert_array_equal(read_channels(npy(array), axes="slot,subcarrier,rx,tx"), array)
    with pytest.raises(ValueError, match="negative.*part in `axes`"):
        read_gains(npy(array[:, :, 0]))


def test_complex_gains_must_not_be_matrices(npy):
    assert_allclose(read_gains(npy([3 + 4j, 2j])), [[25], [4]])
    with pytest.raises(ValueError, match="`read_channels`.*`axes`"):
        read_gains(npy(H[:, 0]))
    assert_allclose(read_gains(npy(H[:, 0]), axes="slot,subcarrier,stream"), np.abs(H[:, 0]) ** 2)


def test_a_table_of_coefficients_keeps_its_phases(write):
    path = write("h1,h2\n3+4i,-1i\n-2+0i,1-1i\n")
    assert_array_equal(read_channels(path), [np.diag([3 + 4j, -1j]), np.diag([-2, 1 - 1j])])
    assert_array_equal(read_gains(path), [[25, 1], [4, 2]])


def test_a_pickle_does_not_hand_the_choice_to_another(tmp_path):
    path = tmp_path / "h.npz"
    np.savez(path, H=np.array([H[0, 0], H[0, 0, :2]], object), positions=np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"'H' \(objects.*'positions'.*`variable`"):
        read_channels(path)
    with pytest.raises(ValueError, match="never loaded"):
        read_channels(path, variable="H")
    np.savez(path, H=H[0, 0], sites=["roof", "yard"], valid=[True, False], __function_workspace__=[1, 2])
    assert_array_equal(read_channels(path), H[:1, 0])


@pytest.mark.parametrize(
    ("head", "suffix", "encoding"),
    [
        ("", ".s2p", "utf-8"),
        ("", ".S16P", "utf-8"),
        ("[Version] 2.0\n", ".ts", "utf-8"),
        ("# GHz S MA R 50\n", ".txt", "utf-8-sig"),
        ("! analyser\r\n" * 200 + "#hz s ri r 50.0 ! ohms\r\n", ".csv", "utf-16"),
        ("# MHz S DB\n", ".dat", "utf-8"),
    ],
)
def test_touchstone_is_refused_by_name(write, head, suffix, encoding):
    for read in (read_channels, read_gains, read_harvest):
        with pytest.raises(ValueError, match="Touchstone.*.npy or .mat"):
            read(write(head + "1.5 0.5 20\n2.5 0.25 30\n", suffix, encoding))


@pytest.mark.parametrize("comment", ["# s dB", "# R 50", "# Hz S MA R 50 was the analyser's setting"])
def test_other_comments_are_not_touchstone(write, comment):
    assert file_kind(write(f"{comment}\n1 2\n")) == "text"


def test_a_huge_declared_array_is_refused(tmp_path):
    shape = (10**9, 64, 4, 4)
    with open(tmp_path / "h.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.write(tmp_path / "h.npy", "H.npy")
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file.create_dataset("H", shape, "f8", chunks=(1, 64, 4, 4))
    scipy.io.savemat(tmp_path / "v5.mat", {"H": np.ones((3, 5))})
    small, huge = np.int32([3, 5]).tobytes(), np.int32([10**6, 10**6]).tobytes()
    (tmp_path / "v5.mat").write_bytes((tmp_path / "v5.mat").read_bytes().replace(small, huge))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="Too many values"):
            read_channels(path)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("100,0.1\n1,10\n", {}),
        ("Report,\n,\n100,0.1\n1,10\n", {}),
        ("time,strong,weak\n0.5,100,0.1\n1.5,1,10\n", {}),
        ("slot;Gain 1 (dB);Gain 2 (dB)\n0;20,0;-10,0\n1;0;10\n", {}),
        ("when,g1_db,g2_db\n-,-,-\n2024-01-01,20,-10\n2024-01-02,0,10\n", {}),
        (",0,1\n0,100,0.1\n1,1,10\n", {}),
        ("20 -10\n0 10\n", {"db": True}),
        ("100,1\n0.1,10\n", {"axes": "stream,slot"}),
        ("g2,temp,g1\n0.1,20,100\n10,21,1\n", {"columns": "g1,g2"}),
    ],
)
def test_tables_of_gains(write, text, options):
    assert_allclose(read_gains(write(text), **options), [[100, 0.1], [1, 10]], strict=True)
    matrices = [np.diag([10, 0.1**0.5]), np.diag([1, 10**0.5])]
    assert_allclose(read_channels(write(text), **options), matrices, strict=True)


def test_gains_by_subcarrier(write):
    path = write("slot,subcarrier,gain\n0,1,5\n0,2,6\n0,3,1\n1,1,7\n1,2,8\n1,3,2\n")
    assert_array_equal(read_gains(path), [[[5], [6], [1]], [[7], [8], [2]]])


def test_arrays_of_gains(npy):
    gains = np.abs(H[:, :, 0]) ** 2
    assert_array_equal(read_gains(npy(gains)), gains)
    assert_array_equal(read_gains(npy(gains[:, 0, 0])), gains[:, 0, :1])
    assert_allclose(read_gains(npy(10 * np.log10(gains.T)), db=True, axes="mode,frequency,time"), gains)
    assert_array_equal(read_gains(npy([-np.inf, 0]), db=True), [[0], [1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3,1\n2,-1\n", "Line 2: .*negative.*`db`"),
        ("a (dB),b (dB)\n3,1\n-9999,1\n", "Line 3: .*missing"),
        ("a,b\n3,1\n2,\n", "Line 3: .*missing"),
        ("about 3.5,1\n2,1\n4,1\n", "Line 1"),
        ("Gains in dB\n\na,b\n3,1\n2,1\n", "`db`"),
        ("gain 1 (dB),gain 2\n3,1\n2,1\n", "Only some"),
        ("gain,temp\n3,20\n2,21\n", "`columns`"),
        ("path loss (dB)\n80\n82\n", "not that of a power gain"),
        ("0,1\n3.5,0.5\n2.5,1.5\n", "Line 1 seems to number"),
        ("0,5.5\n1,3.5\n2,4\n3,1\n", "`columns`"),
        ("slot,subcarrier,gain\n0,1,5\n1,1,6\n0,2,7\n1,2,8\n", "Sort"),
    ],
)
def test_mistakes_in_gains(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_gains(write(text))


@pytest.mark.parametrize(
    ("count", "slots", "extend", "chosen", "note"),
    [
        (3, 3, None, [0, 1, 2], ""),
        (5, 2, "hold", [0, 1], "used the first 2 of 5"),
        (1, 3, None, [0, 0, 0], "static"),
        (2, 5, "repeat", [0, 1, 0, 1, 0], "repeated"),
        (2, 5, "hold", [0, 0, 0, 1, 1], "held"),
    ],
)
def test_fit_slots(count, slots, extend, chosen, note):
    fitted, said = fit_slots(H[:count], slots, extend)
    assert_array_equal(fitted, H[chosen])
    assert note in said and bool(note) == bool(said)


@pytest.mark.parametrize("extend", [None, "stretch"])
def test_too_few_samples(extend):
    with pytest.raises(ValueError, match="`extend`.*'repeat'.*'hold'"):
        fit_slots(H, 21, extend)


def test_importing_the_readers_loads_no_heavy_library():
    code = "import sys, jaxwf.io; print({'pandas', 'pvlib', 'h5py', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
