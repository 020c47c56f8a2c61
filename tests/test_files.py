"""Files in the styles of other tools: the right value, or a message that says how to get it."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxlcp._cli import main
from jaxlcp.io import ReadingWarning, read_bounds, read_matrix, read_problem, read_vector

from . import reference as ref
from .files import SPARSE, A, Q, assert_problem, octave, saved

pytestmark = pytest.mark.usefixtures("empty_folder")


def solved(capsys, *arguments):
    main(["solve", "--json", *arguments])
    return json.loads(capsys.readouterr().out)


def harwell_boeing(kind, values, extra=""):
    cards = "".join(f"{count:14}" for count in (3 + bool(extra), 1, 1, 1, bool(extra) * 1))
    sizes = "".join(f"{size:14}" for size in (2, 2, 3, 0))
    head = f"{'A title':72}KEY\n{cards}\n{kind:14}{sizes}\n{'(3I1)':16}{'(3I1)':16}(1P,3D9.2)\n"
    return head + extra + ("124\n112\n" if kind == "RUA" else "134\n122\n") + values + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n2,1\n0,2\n",
        "node,0,1\n0,2.0,1.0\n1,0.0,2.0\n",
        "node,a,b\n10,2,1\n20,0,2\n",
        ",a,b\n10,2,1\n20,0,2\n",
        "a,b,node\n2,1,1\n0,2,2\n",
        '"V1" "V2"\n"1" 2 1\n"2" 0 2\n',
        "2024-01-01 10:30:00,2,1,first\n2024-01-02 10:30:00,0,2,\n",
        "i,j,value\n1,1,2\n1,2,1\n2,2,2\n",
        ",value,col,row\n0,2,0,0\n1,1,1,0\n2,2,1,1\n",
        "1.0e0 1.0e0 2\n1.0e0 2.0e0 1\n2.0e0 2.0e0 1.5\n2.0e0 2.0e0 0.5\n",
        octave("K", "sparse matrix", "# nnz: 3\n# rows: 2\n# columns: 2\n1 1 2\n1 2 1\n2 2 2"),
        octave("A", "int32 matrix", "# ndims: 2\n 2 2\n  2\n  0\n  1\n  2"),
        harwell_boeing("RUA", " 2.00D+00 1.00D+00 20.000000"),
        harwell_boeing("RUA", " 2.00E+00 0.10+001 2.00D+00", "F 1 0\n") + " 1.0 1.0\n",
        harwell_boeing("RUA", " 2.00D+00 1.00D+00 2.00D+00 9.00D+00 CARD 7"),
        harwell_boeing("RUA", " 2.00D 00 1.00D+00 2.00D+00 9")
        .replace("3I1", "9I1")
        .replace("\n112", "\n11277"),
        "%%MatrixMarket matrix array unsigned-integer general\n2 2\n2\n0\n1\n2\n",
    ],
    ids=lambda _: "",
)
def test_matrices(text):
    np.testing.assert_array_equal(ref.dense(read_matrix(saved(text))), A)


def test_harwell_boeing_as_scipy_writes_it_and_symmetric():
    scipy.io.hb_write("A.rua", scipy.sparse.csc_matrix(-A / 3))
    np.testing.assert_allclose(read_matrix("A.rua").toarray(), -A / 3, 1e-15)
    touching = saved(harwell_boeing("RSA", " 2.00D+00-1.00D+00 3.00D+00"))
    np.testing.assert_array_equal(read_matrix(touching).toarray(), [[2, -1], [-1, 3]])


@pytest.mark.parametrize(
    "text",
    [
        ",q\n2024-01-01,-4\n2024-01-02,-2\n",
        "31.12.2024;-4,0\n01.01.2025;-2,0\n",
        "1/2/2024 -4\n1/3/2024 -2\n",
        "-4 # left, top\n-2 % right\n",
        "-4 left end\n-2 right\n",
        "load,note\n-4,\n-2,checked\n",
        'Load report\n""\nload\n-4\n-2\n',
        "x,q,weight\n5,-4,\n7,-2,3\n",
        "node,load\n10,-4\n20,-2\n",
        "load,node\n-4,0\n-2,1\n",
        ",load,Node ID\n0,-4,10\n1,-2,20\n",
        "row;load;dof\n1;-4;7\n2;-2;8\n",
        octave("q", "double_range", "# base, limit, increment\n-4 -1 2"),
    ],
    ids=lambda _: "",
)
def test_vectors(text):
    np.testing.assert_array_equal(read_vector(saved(text), 2), Q)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("node,load\n1,\n2,\n", "missing"),
        (",load\n0,\n1,\n", "missing"),
        ("a,\nb,\n", "missing"),
        ("load,node\n,0\n5,1\n7,2\n", "line 2: .*missing"),
        ("day,q\n2024-01-01,\n2024-01-02,1\n2024-01-03,2\n", "line 2: .*missing"),
        ("1\nNaN\n", "missing"),
        ("1,<NA>\n2,<NA>\n", "missing"),
        (octave("q", "matrix", "# rows: 1\n# columns: 2\n 1 NA"), "missing"),
        (octave("q", "matrix", "# rows: 1\n# columns: 2\n 1"), "calls for 2"),
        (octave("q", "complex scalar", "(1,2)"), "real numbers"),
        ("strike,value\n80.5,4\n90.5,1\n", "--column"),
    ],
    ids=lambda _: "",
)
def test_refused_vectors(text, words):
    with pytest.raises(ValueError, match=words):
        read_vector(saved(text), 2)


def test_the_reading_taken_is_told_with_the_option_for_the_other():
    with pytest.warns(ReadingWarning, match="90.1.*--column 2"):
        assert read_vector(saved("80,4\n90,1\n"), 2).tolist() == [80.4, 90.1]
    assert read_vector("input.txt", 2, column=2).tolist() == [4, 1]
    with pytest.warns(ReadingWarning, match="--layout triplets"):
        assert read_matrix(saved("1,1,2\n2,2,3\n3,3,4\n"))[2, 0] == 3
    assert read_matrix("input.txt", layout="triplets").diagonal().tolist() == [2, 3, 4]
    assert read_matrix(saved("i,j,v\n1,1,2\n2,2,3\n3,3,4\n"), layout="dense")[2, 0] == 3
    with pytest.warns(ReadingWarning, match="header"):
        assert read_vector(saved("0\n-4\n-2\n"), 2).tolist() == [-4, -2]


@pytest.mark.parametrize(
    ("text", "words", "values"),
    [
        ("node\n1\n2\n", "column node.*index", [1, 2]),
        (",node,name\n0,1,left\n1,2,right\n", "column node.*index", [1, 2]),
        ("load,node\n1,7\n2,8\n", "took node for the index", [1, 2]),
        ("node,load\n2,-4\n1,-2\n", "file's order", [-4, -2]),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_index_is_told(text, words, values):
    with pytest.warns(ReadingWarning, match=words):
        assert read_vector(saved(text), 2).tolist() == values
    assert read_vector("input.txt", 2, column="node").shape == (2,)


def test_hdf5_in_either_order():
    with h5py.File("rows.h5", "w") as file:
        file.update({"run/A": A, "run/q": Q})
    with h5py.File("columns.h5", "w") as file:
        file.update(A=A.T, q=Q[None])
        file["A"].attrs["MATLAB_class"] = b"double"
    with h5py.File("octave.h5", "w") as file:
        file.update({"A/type": "matrix", "A/value": A.T, "q": Q})
        file["A"].attrs["OCTAVE_NEW_FORMAT"] = 1
    with h5py.File("sparse.h5", "w") as file:
        file.update({f"A/{k}": getattr(SPARSE, k) for k in ("data", "indices", "indptr")}, q=Q)
        file["A"].attrs["format"] = "csc"
    for name in ("rows.h5", "columns.h5", "octave.h5", "sparse.h5"):
        assert_problem(read_problem(name))
    np.testing.assert_array_equal(read_matrix("rows.h5", transpose=True), A.T)


def test_structs():
    scipy.io.savemat("p.mat", {"Problem": {"title": "a test", "A": SPARSE, "aux": {"q": Q}}})
    assert_problem(read_problem("p.mat"))
    members = (
        octave("c", "cell", "# rows: 1\n# columns: 2")
        + 2 * octave("<cell-element>", "scalar", "7")
        + octave("A", "matrix", "# rows: 2\n# columns: 2\n 2 1\n 0 2")
    )
    text = octave("P", "scalar struct", "# ndims: 2\n 1 1\n# length: 2\n" + members)
    text += octave("q", "matrix", "# rows: 2\n# columns: 1\n -4\n -2")
    assert_problem(read_problem(saved(text, "octave.mat"), matrix="P.A", vector="q"))


def test_several_candidates(capsys):
    scipy.io.savemat("p.mat", {"K": A, "M": np.eye(2), "q": Q})
    with pytest.warns(ReadingWarning, match="took M, and left K.*--matrix K"):
        assert read_problem("p.mat")[0][0, 0] == 1
    assert "left K" in solved(capsys, "p.mat")["notes"][0]
    assert solved(capsys, "p.mat", "--matrix", "K")["z"] == [1.5, 1]
    assert "['K', 'M', 'q']" in solved(capsys, "p.mat", "--matrix", "k")["message"]


def test_b_could_be_q_or_its_negative(capsys):
    np.savez("p.npz", A=A, b=-Q)
    with pytest.raises(ValueError, match=r"--vector b.*--rhs"):
        read_problem("p.npz")
    assert_problem(read_problem("p.npz", rhs=True))
    assert solved(capsys, "p.npz", "--vector", "b")["z"] == [0, 0]
    assert solved(capsys, "p.npz", "--vector", "b", "--rhs")["z"] == [1.5, 1]


@pytest.mark.parametrize("names", [("lower", "upper"), ("lb", "ub"), ("l", "u")])
def test_bounds_in_the_problems_file(capsys, names):
    scipy.io.savemat("p.mat", {"A": A, "q": Q, names[0]: -1.0, names[1]: [0.5, 0.5]})
    with pytest.warns(ReadingWarning, match="read_bounds"):
        read_problem("p.mat")
    assert {k: v.tolist() for k, v in read_bounds("p.mat").items()} == {
        "lower": -1,
        "upper": [0.5] * 2,
    }
    outcome = solved(capsys, "p.mat")
    assert outcome["z"] == [0.5, 0.5] and "used its bounds" in outcome["notes"][0]
    assert solved(capsys, "p.mat", "--upper", "inf")["z"] == [1.5, 1]
    assert read_bounds(saved("1,2\n3,4")) == {}


@pytest.mark.parametrize("compressed", [False, True])
def test_a_logical_sparse_matrix_is_not_counted_as_dense(compressed):
    identity = scipy.sparse.eye_array(20_000, dtype=bool, format="csc")
    scipy.io.savemat("p.mat", {"title": "x", "A": identity}, do_compression=compressed)
    assert read_matrix("p.mat").sum() == 20_000


@pytest.mark.parametrize(
    "text",
    [
        "i,j,value\n1,1,2\n9999999999,2,1\n",
        octave("A", "sparse matrix", "# nnz: 0\n# rows: 9999999999\n# columns: 9999999999"),
        octave("A", "matrix", "# rows: 99999\n# columns: 99999\n 1"),
        octave("A", "range", "# base, limit, increment\n1 1e12 1"),
        harwell_boeing("RUA", "1 1 1").replace(f"{2:14}", f"{10**10:14}"),
    ],
    ids=lambda _: "",
)
def test_the_limits_on_size_hold(text):
    with pytest.raises(ValueError, match="limit of"):
        read_matrix(saved(text))


def test_the_limits_hold_in_hdf5():
    with h5py.File("p.h5", "w") as file:
        file.create_dataset("A", (10**5, 10**5), "f8", chunks=(10, 10))
    with pytest.raises(ValueError, match="limit of"):
        read_matrix("p.h5")
