"""A small problem, and ways to write it to files."""

import numpy as np
import scipy.sparse

from . import reference as ref

A, Q = np.array([[2.0, 1], [0, 2]]), np.array([-4.0, -2])  # z = (1.5, 1)
SPARSE = scipy.sparse.csc_array(A)


def saved(text, name="input.txt"):
    with open(name, "w") as file:
        file.write(text)
    return name


def assert_problem(found):
    np.testing.assert_array_equal(ref.dense(found[0]), A)
    np.testing.assert_array_equal(found[1], Q)


def octave(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"
