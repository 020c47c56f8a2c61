"""FCLib's files, through `jaxlcp.io` and the command."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxlcp
from jaxlcp._cli import main
from jaxlcp.io import ReadingWarning, read_bounds, read_matrix, read_problem, read_vector

from . import reference as ref

PUBLISHED = os.environ.get("JAXLCP_FRICTION")
pytestmark = pytest.mark.usefixtures("empty_folder")

RNG = np.random.default_rng(0)
M = scipy.linalg.block_diag(*(G @ G.T + np.eye(4) for G in RNG.normal(size=(3, 4, 4))))
H, G = RNG.normal(size=(12, 6)), RNG.normal(size=(12, 1))
F, W, MU = RNG.normal(size=12), np.array([-1.0, 0, 0, -1, 0, 0]), np.array([0.3, 0.6])
B = np.hstack([H, G])
A, Q = B.T @ np.linalg.solve(M, B), B.T @ np.linalg.solve(M, F) + np.r_[W, 0.5]
LOCAL = dict(W=A[:6, :6], q=Q[:6])
GLOBAL = dict(M=M, H=H, f=F, w=W)


def write(parts, form="csc", group=None):
    with h5py.File("p.hdf5", "w") as file:
        problem = file.create_group(group or ("fclib_global" if "M" in parts else "fclib_local"))
        problem["spacedim"] = [3]
        for name, x in ({"mu": MU} | parts).items():
            if x.ndim == 1:
                problem[f"vectors/{name}"] = x
                continue
            S = scipy.sparse.coo_array(x).asformat(form)
            i, p = S.coords if form == "coo" else (S.indices, S.indptr)
            nz = {"csc": -1, "csr": -2, "coo": S.nnz}[form]
            fields = dict(m=[len(x)], n=[x.shape[1]], nz=[nz], nzmax=[S.nnz], i=i, p=p, x=S.data)
            problem.create_group(name).update(fields)
    return "p.hdf5"


@pytest.mark.filterwarnings("ignore:.*bounds")
@pytest.mark.parametrize("form", ["csc", "csr", "coo"])
@pytest.mark.parametrize(
    ("parts", "n"),
    [
        (LOCAL, 6),
        (GLOBAL, 6),
        (LOCAL | dict(V=A[:6, 6:], R=A[6:, 6:], s=Q[6:]), 7),
        (GLOBAL | dict(G=G, b=np.array([0.5])), 7),
    ],
)
def test_local_and_global_problems_with_or_without_equalities(parts, n, form):
    with pytest.warns(ReadingWarning, match="friction"):
        found, q = read_problem(write(parts, form))
    np.testing.assert_allclose(np.c_[ref.dense(found), q], np.c_[A[:n, :n], Q[:n]], atol=1e-12)
    solution = jaxlcp.solve(found, q, **read_bounds("p.hdf5"))
    assert ref.obeys_coulomb(A[:n, :n], Q[:n], MU, solution.z)
    np.testing.assert_allclose(solution.w[6:], 0, atol=1e-7)


def test_no_reader_drops_the_friction_in_silence():
    path = write(LOCAL)
    for read in read_matrix, read_vector, lambda path: read_vector(path, name="q"):
        with pytest.warns(ReadingWarning, match="Coulomb friction"):
            read(path)


@pytest.mark.parametrize(
    ("parts", "group", "words"),
    [
        (LOCAL, "fclib_global_rolling", "rolling friction"),
        (dict(W=A[:6, :6]), None, "lacks fclib_local.vectors.q"),
        (LOCAL | dict(mu=MU[:1]), None, "has shape"),
        (LOCAL | dict(mu=-MU), None, "not negative"),
        (GLOBAL | dict(M=0 * M), None, "singular"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Coulomb friction")
def test_a_faulty_file(parts, group, words):
    with pytest.raises(ValueError, match=f"p.hdf5.*{words}"):
        read_problem(write(parts, group=group)), read_bounds("p.hdf5")


def test_the_command_uses_the_files_friction_or_its_options(capsys):
    np.savez("plain.npz", A=A[:6, :6], q=Q[:6])
    for arguments, mu, dimension, note in (
        ([write(GLOBAL)], MU, 3, "used its friction"),
        (["p.hdf5", "--friction", "0.1"], [0.1] * 2, 3, "replaced its friction"),
        (["plain.npz", "--friction", "0.2", "--dimension", "2"], [0.2] * 3, 2, ""),
    ):
        assert main(["solve", *arguments, "--output", "z.npy"]) == 0
        assert note in "".join(capsys.readouterr())
        assert ref.obeys_coulomb(A[:6, :6], Q[:6], np.array(mu), np.load("z.npy"), dimension)


@pytest.mark.published
@pytest.mark.skipif(not PUBLISHED, reason="JAXLCP_FRICTION names no folder of published problems")
@pytest.mark.filterwarnings("ignore::jaxlcp.io.ReadingWarning")
def test_published_files():
    paths = sorted(Path(PUBLISHED).glob("*.hdf5"))
    assert paths
    for path in paths:
        (A, q), law = read_problem(path), read_bounds(path)["friction"]
        z = jaxlcp.solve(A, q, friction=law).z
        assert ref.obeys_coulomb(A, q, law.mu, z, law.dimension)
