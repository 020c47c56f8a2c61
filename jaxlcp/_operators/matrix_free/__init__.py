"""The operator that is made from a caller's product, and the tests that it has to pass."""

from .operator import matrix_free

__all__ = ["matrix_free"]
