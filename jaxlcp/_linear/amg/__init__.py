"""Algebraic multigrid: the classical levels of `Multigrid`, and aggregation for Krylov solves."""
