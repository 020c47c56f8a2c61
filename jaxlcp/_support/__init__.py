"""Helpers for JAX and NumPy that know nothing of complementarity problems."""
