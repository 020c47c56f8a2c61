"""Test problems, as SciPy matrices and NumPy vectors in float64."""

from ._american_put import AmericanPut
from ._field import (
    beam,
    cantilever,
    composite,
    heston,
    inclusion,
    linear_program,
    pile,
    plate,
    quadratic_program,
    stopping,
    stopping_2d,
)
from ._grids import example1, example2, mesh_obstacle, obstacle, obstacle_family

__all__ = [
    "AmericanPut",
    "beam",
    "cantilever",
    "composite",
    "example1",
    "example2",
    "heston",
    "inclusion",
    "linear_program",
    "mesh_obstacle",
    "obstacle",
    "obstacle_family",
    "pile",
    "plate",
    "quadratic_program",
    "stopping",
    "stopping_2d",
]
