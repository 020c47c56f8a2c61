import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxlcp
from jaxlcp._cli import main, syntax
from jaxlcp._cli.commands import _WRITERS
from jaxlcp._methods import NAMEABLE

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


def test_explain_takes_the_words_of_a_solve_and_writes_nothing(capsys):
    assert main(["explain", "A.csv", "q.csv", "--method", "lemke", "-o", "z.npy"]) == 0
    expected = jaxlcp.explain([[2, 1], [1, 2]], [-4, 1], jaxlcp.Lemke())
    assert capsys.readouterr().out == expected + "\n" and not Path("z.npy").exists()
    assert main(["explain", "A.csv", "q.csv", "--json"]) == 0
    assert '"dense"' in json.loads(capsys.readouterr().out)["explanation"]
    assert main(["explain", "A.csv", "missing.csv"]) == syntax.BAD_INPUT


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


@pytest.mark.slow
def test_a_budget_is_saved_though_its_sweeps_do_not_converge(capsys):
    A, q = jaxlcp.gallery.obstacle(12)
    scipy.io.savemat("problem.mat", {"A": A, "q": q})
    command = "tune problem.mat --budget 5 --max-iterations 9 --time-limit 1e6 -o p.json --json"
    assert main(command.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["converged"], report["output"], report["budget"]) == (False, "p.json", 5)
    z = jaxlcp.unroll(A, q, jaxlcp.io.load_method("p.json"), 5).z
    assert ref.residual(A, q, z) == pytest.approx(report["residual_after"])
    assert report["residual_after"] < report["residual_before"] and report["sweeps_to_match"] > 5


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


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("solve", "bad usage"),
        ("solve A.csv q.csv --atol tiny", "bad usage"),
        ("solve A.csv q.csv --method newton", "bad usage"),
        ("frobnicate", "bad usage"),
        ("solve A.csv missing.csv", "bad input"),
        ("gallery obstacle 0", "bad input"),
        ("solve A.csv q.csv --time-limit 0", "time limit"),
    ],
)
def test_with_json_every_failure_is_one_object(capsys, arguments, status):
    with pytest.raises(SystemExit, match=r"[23]"):
        sys.exit(main([*arguments.split(), "--json"]))
    outcome = json.loads(capsys.readouterr().out)
    assert (outcome["converged"], outcome["status"]) == (False, status) and outcome["message"]


def test_the_help_offers_what_the_package_has():
    built_in = [name for name, kind in NAMEABLE.items() if kind.__module__.startswith("jaxlcp.")]
    assert set(syntax.METHODS.split()) == {name.lower() for name in built_in}
    others = {"rough_surface", "AmericanPut", "Discs", "Spheres", "obstacle_family"}
    others |= {"control", "deblurring"}
    others |= {"definite_batch", "friction_batch", "landing_boxes", "redundant_batch"}
    others |= {"billups", "cournot", "crossing", "kojima_shindo", "markets", "mathiesen"}
    others |= {"ignition", "soap_film"}
    assert set(syntax.PROBLEMS.split()) == set(jaxlcp.gallery.__all__) - others
    assert syntax.OUTPUTS.split() == list(_WRITERS)


def test_released_short_options_keep_their_meaning():
    parsed = syntax.parse(["solve", "A", "--l", "-1", "--ma=5", "--p", "p.json", "--r", "0.1"])
    assert (parsed.lower, parsed.max_iterations, parsed.params, parsed.rtol) == (
        "-1",
        5,
        "p.json",
        0.1,
    )
    assert syntax.parse(["tune", "A", "-o", "p.json", "--t"]).transpose


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_does_not_wait_for_jax(option):
    arguments = [sys.executable, "-X", "importtime", "-m", "jaxlcp", option]
    run = subprocess.run(
        arguments, cwd=Path(__file__).parent.parent, capture_output=True, text=True
    )
    assert run.returncode == 0 and "jaxlcp" in run.stdout
    assert "argparse" in run.stderr and "numpy" not in run.stderr


def test_a_gallery_problem_goes_through_files(capsys):
    assert main(["gallery", "cantilever", "4", "-o", "new"]) == 0
    solve = ["solve", "new/A.mtx", "new/q.csv", "--lower", "new/lower.csv", "--progress"]
    assert main([*solve, "--method", "ActiveSet", "-o", "z.npy"]) == 0
    A, q, lower = jaxlcp.gallery.cantilever(4)
    np.testing.assert_allclose(np.load("z.npy"), jaxlcp.solve(A, q, lower=lower).z, atol=1e-13)
    assert "ActiveSet: " in capsys.readouterr().err
    assert main(["gallery", "obstacle", "4"]) == 2 and Path("q.csv").read_text() == "-4\n1\n"
