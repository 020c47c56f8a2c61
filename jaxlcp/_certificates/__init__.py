"""Proofs of convergence, computed on the host with SciPy."""

from .api import Certificate, certify

__all__ = ["Certificate", "certify"]
