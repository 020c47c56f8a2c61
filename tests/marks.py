"""Marks for single cases of a test."""

import pytest


def slow(*values):
    """A case that runs only with `--all`."""
    return pytest.param(*values, marks=pytest.mark.slow)
