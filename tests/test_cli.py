import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxlcp
from jaxlcp._cli import main

from . import reference as ref


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("A.csv").write_text("2,1\n1,2\n")
    Path("q.csv").write_text("-4\n1\n")
    Path("bad.csv").write_text("1,-1\n-1,1\n")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "mtx", "csv"])
def test_solve_writes_each_format(suffix):
    assert main(["solve", "A.csv", "q.csv", "-o", f"z.{suffix}"]) == 0
    np.testing.assert_allclose(jaxlcp.io.read_vector(f"z.{suffix}"), [2, 0])


def test_bounds_and_json(capsys):
    Path("upper.txt").write_text("1 inf")
    assert (
        main(["solve", "A.csv", "q.csv", "--lower", "-inf", "--upper", "upper.txt", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["z"] == pytest.approx([1, -1])


def test_tune_then_solve(capsys):
    A, q = jaxlcp.gallery.example1(12)
    scipy.io.savemat("problem.mat", {"A": A, "q": q})
    assert (
        main(
            ["tune", "problem.mat", "--method", "psor", "--atol", "1e-5", "-o", "p.json", "--json"]
        )
        == 0
    )
    tuned = json.loads(capsys.readouterr().out)
    assert main(["solve", "problem.mat", "--params", "p.json", "--atol", "1e-5", "--json"]) == 0
    solved = json.loads(capsys.readouterr().out)
    assert solved["iterations"] == tuned["iterations"] < tuned["iterations_before"]
    assert ref.residual(A, q, solved["z"]) <= 1e-5


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("bad.csv q.csv", 3, "infeasible"),
        ("missing.csv q.csv", 2, "missing.csv: No such file"),
        ("A.csv", 2, "second file"),
        ("A.csv q.csv --upper -1", 2, "below lower"),
        ("A.csv q.csv --params q.csv", 2, "JSON"),
        ("A.csv q.csv -o nowhere/z.npy", 2, "folder"),
        ("A.csv q.csv -o q.csv", 2, "overwrite an input"),
    ],
)
def test_failures_leave_the_output_alone(capsys, arguments, code, words):
    Path("z.npy").write_text("old")
    assert main(["solve", "-o", "z.npy", *arguments.split()]) == code
    assert words in capsys.readouterr().err and Path("z.npy").read_text() == "old"
