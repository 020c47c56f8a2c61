import gzip
import io
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxlcp
from jaxlcp.io import load_method, read_matrix, read_problem, read_vector, save_method

from . import reference as ref

A, Q = np.array([[4.5, -1], [-0.25, 3]]), np.array([-1.5, 2.25])
CSV = "4.5,-1\n-0.25,3\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MTX = BANNER + "% a comment\n2 2 4\n1 1 4.5\n1 2 -1\n2 1 -0.25\n2 2 3\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CSV.replace("\n", "\r\n"),
        "Steifigkeit für Lauf 3\n\na,b\n4.5,-1\n,\n-0.25,3\n\n".encode("cp1252"),
        ",0,1\n0,4.5,-1\n1,-0.25,3\n",
        "0,1\n4.5,-1.0\n-0.25,3.0\n",
        "id,a,b\n1,4.5,-1\n2,-0.25,3\n",
        "x,4.5,-1\ny,-0.25,3\n",
        "sep=;\n4,5;-1;\n-0,25;3;\n",
        '"4,5","-1"\n"-0,25","3"\n',
        "4,5\t−1\n-0,25\t3\n",
        "# A\n  0.45D+01  -1.0d0\n  -2.5D-01  +3.\n",
        MTX,
        gzip.compress(MTX.encode()),
        MTX.replace("\n", "\r\n\r\n").encode("utf-16"),
        MTX.replace("4.5", "+0.45D+01"),
        MTX.replace(".", ","),
        MTX.replace("real", "integer"),
        "%%MatrixMarket matrix array real general\n2 2\n4.5\n-0.25\n-1\n3\n",
    ],
    ids=lambda _: "",
)
def test_matrices_as_people_save_them(saved, content):
    np.testing.assert_array_equal(ref.dense(read_matrix(saved(content))), A)


@pytest.mark.parametrize(
    "content",
    ["-1.5\n2.25", "-1.5, 2.25", "q\n-1,5\n2,25", "-1,5;2,25", "0,-1.5\n1,2.25", "0\n-1.5\n2.25"],
)
def test_vectors_as_people_save_them(saved, content):
    np.testing.assert_array_equal(read_vector(saved(content), 2), Q)


@pytest.mark.parametrize(
    ("content", "read", "words"),
    [
        ("1,2\n3\n4,5", read_matrix, "line 2: 1 values"),
        ("1.5,2\n\n3,x", read_matrix, "line 3: 'x' is not a number"),
        ("1.5,\n3,4", read_matrix, "line 1: a value is missing"),
        ("#N/A\n1\n2", read_vector, "line 1: '#N/A'"),
        ("1.2.3\n1\n2", read_vector, "line 1: '1.2.3'"),
        ("1,5\n2,5", read_vector, "line 2: .*ambiguous"),
        ("7,250\n-3,500", read_vector, "line 1: .*ambiguous"),
        ("1,5;2.5", read_vector, "line 1: .*one decimal mark"),
        ("1,2\n3,4\n5,6", read_matrix, "square"),
        (",2,3\n4,5,6\n7,8,9", read_matrix, "line 1, ',2,3', which was taken for a header"),
        ('q\n""\n1\n2', read_vector, "line 2: a value is missing"),
        ("\uff0d\uff14\n1\n2", read_vector, "line 1: .*not a number"),
        ("", read_matrix, "no numbers"),
        (b"\x01\x02\x00\x03", read_matrix, "neither text"),
        (MTX.replace("4.5", "4.5x"), read_matrix, "line 4"),
        (MTX.replace("2 2 3", "3 2 3"), read_matrix, "line 7"),
        (MTX[:-6], read_matrix, "line 3: .*4 entries"),
        (MTX.replace("general", "symmetric"), read_matrix, "both sides"),
        (MTX.replace("real", "complex"), read_matrix, "line 1: .*real"),
        (BANNER + "9999999999 9999999999 1\n1 1 1", read_matrix, "limit"),
        (gzip.compress(MTX.encode())[:-9], read_matrix, "cannot be read"),
        (CSV, read_problem, "second file"),
    ],
    ids=lambda _: "",
)
def test_faults_name_the_file_and_the_cause(saved, content, read, words):
    with pytest.raises(ValueError, match=f"input.csv.*{words}"):
        read(saved(content))


def test_binary_formats(tmp_path):
    sparse = scipy.sparse.csc_array(A)
    np.savez(tmp_path / "both.npz", A=A, q=Q)
    scipy.io.savemat(tmp_path / "dense.mat", {"M": A, "q": Q})
    scipy.io.savemat(tmp_path / "sparse.mat", {"A": sparse, "q": Q[:, None]}, do_compression=True)
    scipy.io.savemat(tmp_path / "old.mat", {"A": A, "q": Q}, format="4")
    with h5py.File(tmp_path / "dense73.mat", "w", userblock_size=512) as file:
        file.update(A=A.T, q=Q[None])
    with h5py.File(tmp_path / "sparse73.mat", "w", userblock_size=512) as file:
        file.update({"A/data": sparse.data, "A/ir": sparse.indices, "A/jc": sparse.indptr, "q": Q})
        file["A"].attrs["MATLAB_sparse"] = 2
    problems = [read_problem(path) for path in tmp_path.iterdir()]
    scipy.sparse.save_npz(tmp_path / "A.npz", sparse)
    np.save(tmp_path / "q.npy", Q)
    for matrix, q in [*problems, read_problem(tmp_path / "A.npz", tmp_path / "q.npy")]:
        np.testing.assert_array_equal(ref.dense(matrix), A)
        np.testing.assert_array_equal(q, Q)
    scipy.io.mmwrite(tmp_path / "A.mtx", sparse + sparse.T, symmetry="symmetric")
    np.testing.assert_array_equal(read_matrix(tmp_path / "A.mtx").toarray(), A + A.T)


def test_pickles_and_absurd_headers_are_refused(tmp_path, saved):
    np.save(tmp_path / "A.npy", np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        read_matrix(tmp_path / "A.npy")
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with pytest.raises(ValueError, match="limit"):
        read_matrix(saved(header.getvalue()))


STORED = Path(__file__).parent / "data" / "method_v1.json"


def test_format_version_1_still_opens():
    theta = jaxlcp.Schedule([1.5, 1.25], 1.1)
    fields = {"omega1": 0.8, "ordering": "multicolour", "safeguard": True}
    assert load_method(STORED) == jaxlcp.RATMMS(theta, [0.5, 0, 0.25], 0.9, **fields)


@pytest.mark.parametrize("method", [jaxlcp.PSOR(np.pi / 2, [0.1, 1 / 3]), jaxlcp.TMMS(gamma=2)])
def test_methods_round_trip_exactly(tmp_path, method):
    save_method(tmp_path / "method.json", method)
    assert load_method(tmp_path / "method.json") == method


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('n": 1', 'n": 2', "upgrade"),
        ("0.9", "0", "alpha"),
        ("alpha", "a", "lacks"),
        ("}", "", "JSON"),
    ],
)
def test_damaged_parameter_files(saved, old, new, words):
    with pytest.raises(ValueError, match=words):
        load_method(saved(STORED.read_text().replace(old, new)))


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("disk full")

    path = saved("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        save_method(path, jaxlcp.PSOR())
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
