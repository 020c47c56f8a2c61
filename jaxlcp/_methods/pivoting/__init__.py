"""Lemke's method and its relatives, for dense problems."""
