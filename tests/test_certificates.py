import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import RATMMS, certify

from . import reference as ref


def spectral_radius(M):
    return np.abs(np.linalg.eigvals(M)).max()


def lemma_radius(A, theta=1.0, **fields):
    _, O2, O3, M1, N1, M2, N2 = ref.splittings(A, **fields)
    comparison = 2 * np.diag(M1.diagonal()) - abs(M1)
    N = (theta + abs(1 - theta)) * abs(O3 + N1) + abs(O2 - M2) + abs(N2)
    return spectral_radius(np.linalg.solve(O3 + O2 + comparison, N))


def test_known_radii():
    A, _ = jaxlcp.gallery.example1(30)
    assert certify(A, RATMMS(1.7, 0.5, omega1=0.8)).radius == pytest.approx(1.73, abs=0.005)
    assert certify(A, RATMMS(omega1=0.8, omega2=0.8)).radius == pytest.approx(0.59, abs=0.005)
    exact = np.cos(np.pi / 31)
    assert exact <= certify(jaxlcp.gallery.obstacle(30)[0]).jacobi_radius < exact + 1e-6


@pytest.mark.slow
def test_what_is_certified_converges():
    rng, seen = np.random.default_rng(0), np.zeros(4, int)
    for _ in range(60):
        A = ref.dominant(rng.random((6, 6)) < 0.6, rng).toarray()
        A = (A + rng.choice([-0.6, -0.5, 0, 2]) * np.diag(A.diagonal())) * rng.uniform(0.5, 2, 6)
        fields = {
            "theta": rng.uniform(0.5, 1.5),
            "alpha": rng.uniform(0.6, 1.2),
            "beta": rng.choice([None, rng.uniform(0, 1.2)]),
            "omega1": rng.uniform(0.8, 1.2, 6),
            "omega2": rng.uniform(0.5, 1.5) * rng.uniform(0.9, 1.1, 6),
            "omega3": rng.uniform(0, 0.3),
        }
        found, exact = certify(A, RATMMS(**fields)), lemma_radius(A, **fields)
        assert exact <= found.radius <= exact * (1 + 1e-5)
        assert exact < 1 or not (found.certified or found.theorem_4_1 or found.theorem_4_2)
        if found.theta_bound is not None:
            assert lemma_radius(A, **fields | {"theta": min(found.theta_bound, 50)}) <= 1 + 1e-12
        if found.certified:
            q = rng.normal(size=6)
            *_, z = ref.modulus("RATMMS", A, q, 10 + int(-50 / np.log(exact)), **fields)
            assert ref.residual(A, q, z) < 1e-6
        seen += [found.theorem_4_1, found.theorem_4_2, found.certified, not found.certified]
        assert not found.h_plus or certify(A, found.safe_method).corollary
    assert seen.min() >= 10


def test_the_edge_of_h_plus():
    n = 50
    neumann = scipy.sparse.diags_array(np.r_[1.0, np.full(n - 2, 2), 1]) - ref.banded(n, [-1, 1])
    columns = scipy.sparse.diags_array(np.random.default_rng(1).uniform(0.1, 10, n))
    assert not certify(neumann @ columns).h_plus
    assert certify((neumann + 1e-9 * scipy.sparse.eye_array(n)) @ columns).h_plus
    for A in ([[1, 2], [2, 1]], [[0, 0], [0, 1]], [[-1, 0], [0, 1]]):
        assert not certify(A).h_plus and not certify(A).certified and certify(A).safe_method is None


def test_other_methods():
    A = jaxlcp.gallery.example1(6)[0]
    limit = 2 / (1 + 4 / 6 * np.cos(np.pi / 7))
    assert certify(A, jaxlcp.PSOR(jaxlcp.Schedule([9.0], limit - 1e-3))).certified
    assert not certify(A, jaxlcp.PSOR(limit + 1e-3)).certified
    assert not certify(A, jaxlcp.PSOR(momentum=0.1)).certified
    assert not certify(A, RATMMS(omega2=1.0, fresh=True)).certified
    assert certify(A, jaxlcp.GMMS(omega2=1.0, ordering="multicolour")).certified
