"""Test problems, most as SciPy matrices and NumPy vectors in float64."""

from ._american_put import AmericanPut
from ._batches import definite_batch, friction_batch, landing_boxes, redundant_batch
from ._discs import Discs
from ._equilibria import billups, cournot, crossing, kojima_shindo, markets, mathiesen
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
from ._films import ignition, soap_film
from ._grids import example1, example2, mesh_obstacle, obstacle, obstacle_family
from ._layers import control, deblurring
from ._rough import rough_surface
from ._solids import cantilever_3d, pile_3d
from ._spheres import Spheres

__all__ = [
    "AmericanPut",
    "Discs",
    "Spheres",
    "beam",
    "billups",
    "cantilever",
    "cantilever_3d",
    "composite",
    "control",
    "cournot",
    "crossing",
    "deblurring",
    "definite_batch",
    "example1",
    "example2",
    "friction_batch",
    "heston",
    "ignition",
    "inclusion",
    "kojima_shindo",
    "landing_boxes",
    "linear_program",
    "markets",
    "mathiesen",
    "mesh_obstacle",
    "obstacle",
    "obstacle_family",
    "pile",
    "pile_3d",
    "plate",
    "quadratic_program",
    "redundant_batch",
    "rough_surface",
    "soap_film",
    "stopping",
    "stopping_2d",
]
