"""A saved workspace holds more than the problem. The rest is never numbers, and spoils nothing."""

import struct
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from jaxlcp.io import ReadingWarning, read_bounds, read_matrix, read_problem, read_vector

from .files import SPARSE, A, Q, assert_problem, octave, saved

pytestmark = pytest.mark.usefixtures("empty_folder")

CELL, STRUCT, OBJECT, CHAR, DOUBLE, FUNCTION, OPAQUE = 1, 2, 3, 4, 6, 16, 17


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(kind, shape, name, *contents):
    sizes = b"" if kind == OPAQUE else element(5, struct.pack("<2i", *shape))
    head = element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name.encode())
    return element(14, head + b"".join(contents))


def doubles(name, values):
    values = np.array(values, "<f8", ndmin=2)
    return array(DOUBLE, values.shape, name, element(9, values.tobytes("F")))


def fields(**members):
    names = b"".join(name.encode().ljust(8, b"\0") for name in members)
    return element(5, struct.pack("<i", 8)) + element(1, names) + b"".join(members.values())


def nested(depth):
    head, leaf = array(STRUCT, (1, 1), "", fields(a=b""))[8:], doubles("", [1, 2])
    sizes = (len(head) + len(leaf) + k * (len(head) + 8) for k in reversed(range(depth)))
    return b"".join(struct.pack("<II", 14, size) + head for size in sizes) + leaf


def short_string(name):
    """Octave gives it a size that is four bytes too large."""
    whole = array(CHAR, (2, 2), name, struct.pack("<HH", 16, 4) + b"acbd")
    return struct.pack("<II", 14, len(whole) - 4) + whole[8:]


def mat_file(*variables, compressed=False):
    if compressed:
        packed = map(zlib.compress, variables)
        variables = (struct.pack("<II", 15, len(data)) + data for data in packed)
    Path("p.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(variables))
    return "p.mat"


OTHERS = {
    "table": lambda name: array(
        OPAQUE, None, name, element(1, b"MCOS"), element(1, b"table"), doubles("", [7, 7])
    ),
    "handle": lambda name: array(
        FUNCTION, (1, 1), name, array(STRUCT, (1, 1), "", fields(A=doubles("", 9 * A)))
    ),
    "object": lambda name: array(
        OBJECT, (1, 1), name, element(1, b"mine"), fields(q=doubles("", 9 * Q))
    ),
    "huge cell": lambda name: array(CELL, (17_000, 17_000), name),
    "deep struct": lambda name: array(STRUCT, (1, 1), name, fields(a=nested(30_000))),
    "short string": short_string,
}


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("other", OTHERS)
def test_other_things_in_a_mat_file(other, compressed):
    beside = OTHERS[other]("x"), doubles("A", A), doubles("q", Q)
    inside = fields(x=OTHERS[other](""), A=doubles("", A), q=doubles("", Q))
    for variables in (beside, [array(STRUCT, (1, 1), "P", inside)]):
        path = mat_file(*variables, compressed=compressed)
        assert peak_bytes(lambda path=path: assert_problem(read_problem(path))) < 2e7
    with pytest.raises(ValueError, match=r"real numbers|16 levels"):
        read_vector(mat_file(OTHERS[other]("q"), compressed=compressed))


def test_only_the_field_that_is_asked_for_is_read():
    problem = {"mesh": np.zeros(5_000_000), "A": SPARSE, "q": Q}
    scipy.io.savemat("p.mat", {"P": problem}, do_compression=True)
    assert peak_bytes(lambda: assert_problem(read_problem("p.mat"))) < 1e7


def test_a_damaged_array_is_refused():
    whole = Path(mat_file(doubles("A", np.arange(900.0).reshape(30, 30)), compressed=True))
    good = whole.read_bytes()
    for bad in (good[:-200], good[:-1] + bytes([good[-1] ^ 1])):
        whole.write_bytes(bad)
        with pytest.raises(ValueError, match=r"p\.mat"):
            read_matrix(whole)
    with pytest.raises(ValueError, match="claims"):
        read_matrix(mat_file(array(DOUBLE, (2, 2), "A", element(9, bytes(8000)))))


def test_a_function_with_the_name_of_a_matrix_or_a_bound_is_skipped_with_a_note():
    path = mat_file(*map(OTHERS["handle"], ("M", "lower")), doubles("A", A))
    with pytest.warns(ReadingWarning, match="skipped (M|lower), .*function handle"):
        np.testing.assert_array_equal(read_matrix(path), A)
    with pytest.warns(ReadingWarning, match="skipped lower"):
        assert read_bounds(path) == {}


def test_objects_in_numpys_archive():
    np.savez("p.npz", A=A, q=Q, l=np.array([{}]), u="text")
    assert_problem(read_problem("p.npz"))


def test_objects_in_hdf5():
    with h5py.File("p.mat", "w", userblock_size=512) as file:
        file.update({"P/A": A.T, "P/q": Q, "f/A": 9 * A, "t": np.uint32([[0xDD000000, 2]])})
        file["t"].attrs.update(MATLAB_class=b"table", MATLAB_object_decode=3)
        file["f"].attrs["MATLAB_class"] = b"function_handle"
        file.update({"g/type": "function handle", "g/value/symbol table/q": 9 * Q})
        file["g"].attrs["OCTAVE_NEW_FORMAT"] = 1
        file.update({"r/type": "range", "broken/type": "matrix"})
        file["r/value"] = np.array(
            (1, 1e12, 1), [(k, "f8") for k in ("base", "limit", "increment")]
        )
        file["r"].attrs["OCTAVE_NEW_FORMAT"] = file["broken"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert_problem(read_problem("p.mat"))
    with pytest.raises(ValueError, match="t is of type 'table'"):
        read_vector("p.mat", name="t")


def test_links_in_hdf5():
    with h5py.File("p.h5", "w") as file:
        file.update({"run/A": A, "latest": h5py.SoftLink("/run"), "q": Q})
        file.update(lost=h5py.SoftLink("/nowhere"), loop=h5py.SoftLink("/loop"))
        groups = [file.create_group(f"g{i}") for i in range(12)]
        for group in groups:
            group.update({f"to{i}": other for i, other in enumerate(groups)})
            group["root"] = h5py.SoftLink("/")
        file.create_group("a/" * 2000)
    for name in ("run/A", "latest/A"):
        assert_problem(read_problem("p.h5", matrix=name))


def test_other_things_in_octaves_text():
    def matrix(name, M):
        rows = "\n".join(" ".join(map(str, row)) for row in M)
        return octave(name, "matrix", f"# rows: {len(M)}\n# columns: {len(M[0])}\n{rows}")

    def handle(name, *captured):
        head = f"@<anonymous>\n@(z) A * z + q\n# length: {len(captured)}"
        return octave(name, "function handle", head) + "".join(captured)

    old, quoted = matrix("A", 9 * A), "é\n# name: q\n# type: scalar\n5"
    others = [
        handle("g", handle("f", old), matrix("q", 9 * Q[None])),
        octave("P", "scalar struct", "# ndims: 2\n 1 1\n# length: 1") + handle("f", old),
        octave("o", "class", "# classname: mine\n# length: 1") + old,
        octave("t", "string", f"# elements: 1\n# length: {len(quoted.encode())}\n{quoted}"),
        octave("r", "double_range", "# base, limit, increment\n1 1e12 1"),
        octave("r", "double_range", "# base, limit, increment\n1 Inf 1"),
        30_000 * octave("s", "scalar struct", "# ndims: 2\n 1 1\n# length: 1") + old,
    ]
    problem = matrix("A", A) + matrix("q", Q[None])
    for other in others:
        for text in (problem + other, other + problem):
            Path("p.txt").write_text(text, "utf-8")
            assert_problem(read_problem("p.txt"))
    with pytest.raises(ValueError, match="limit of 16 levels"):
        read_matrix(saved(others[-1]))
