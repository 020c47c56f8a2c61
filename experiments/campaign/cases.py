"""What the campaign runs. Each entry runs in both precisions.

Sizes that come in pairs lie on both sides of a threshold of the plan, or of the derivative.
"""

from collections.abc import Sequence

from .answers import Case, ForGPU
from .contact_families import grasp, mechanism, pad, scene
from .families import (
    beam,
    control,
    definite,
    friction,
    least_squares,
    membrane,
    nonsymmetric,
    one_sided,
    program,
    redundant,
    string,
    strip,
)
from .implication import Implication
from .routes import Route
from .steps import Run

_DENSE, _SPARSE = Route("dense"), Route("sparse")
_EAGER, _EAGER_SPARSE = Route("dense", "eager", order=0), Route("sparse", "eager", order=0)
_PREPARED = Route("sparse", "prepared", order=0, warm=True)
_PLANE, _SPACE = Route("dense", dimension=2), Route("dense", dimension=3)
_FACTORS = Route("contacts")
_BENT = Route("nonlinear")

_FOR_GPU = [
    Case(definite, 8, _DENSE._replace(order=2), 1200, boxed=True),
    Case(control, 160, _DENSE._replace(warm=True), 40, boxed=True),
    Case(program, 12, _DENSE, 600),
    Case(redundant, 16, _DENSE, 1200),
    Case(redundant, 130, _DENSE, 40),
    Case(friction, 24, _DENSE._replace(warm=True), 600),
    Case(friction, 132, _DENSE, 20),
    Case(mechanism, 12, _SPACE, 600, boxed=True),
    Case(pad, 1026, _PLANE._replace(operator="sparse"), 2),
    Case(scene, 257, _FACTORS._replace(warm=True), 20, boxed=True),
    Case(beam, 300, _SPARSE._replace(order=2, warm=True), 40),
    Case(beam, 1001, _SPARSE, 20, boxed=True),
    Case(strip, 1000, _SPARSE, 10, boxed=True),
    Case(one_sided, 400, _SPARSE, 40, boxed=True),
    Case(membrane, 174**2, _SPARSE._replace(order=0), 1),
    Case(membrane, 400, Route("symmetric product", warm=True), 20, boxed=True),
    Case(one_sided, 64, Route("product"), 10),
    Case(beam, 5000, _PREPARED, 3, boxed=True),
]

ANSWERS: dict[str, Sequence[Case | ForGPU]] = {
    "Dense and definite": [
        Case(definite, 8, _DENSE._replace(order=2), 1200, boxed=True),
        Case(nonsymmetric, 12, _DENSE._replace(warm=True), 600, boxed=True),
        Case(beam, 60, _DENSE, 200, boxed=True),
        *(Case(definite, n, _DENSE._replace(order=0), 100) for n in (64, 65)),
        *(Case(definite, n, _DENSE, 40, boxed=True) for n in (128, 129)),
        Case(control, 160, _DENSE._replace(order=2, warm=True), 40, boxed=True),
        Case(least_squares, 169, _DENSE, 40),
        Case(nonsymmetric, 140, _DENSE, 20, boxed=True),
    ],
    "Quadratic programs": [Case(program, 12, _DENSE._replace(order=2), 600)],
    "Redundant contacts": [
        Case(redundant, 16, _DENSE._replace(order=2), 1200),
        *(Case(redundant, n, _DENSE, 40) for n in (128, 130)),
    ],
    "Friction pyramids": [
        Case(friction, 24, _DENSE._replace(warm=True), 600),
        Case(friction, 12, _DENSE, 600),
        Case(friction, 132, _DENSE, 10),
    ],
    "Coulomb friction": [
        Case(mechanism, 12, _SPACE._replace(order=2), 600, boxed=True),
        Case(mechanism, 12, _PLANE._replace(warm=True), 600),
        Case(mechanism, 48, _SPACE, 60, boxed=True),
        Case(grasp, 12, _SPACE._replace(order=2), 600),
        Case(grasp, 16, _PLANE, 600),
        Case(grasp, 24, _SPACE._replace(executor="eager"), 30),
        Case(pad, 300, _SPACE._replace(operator="sparse", executor="eager"), 5),
        Case(pad, 300, _SPACE._replace(operator="sparse", executor="callback", order=2), 5),
        *(Case(pad, n, _PLANE._replace(operator="sparse"), 2) for n in (1024, 1026)),
        Case(pad, 192, _SPACE._replace(operator="product"), 5),
        Case(pad, 192, _SPACE._replace(operator="LinearOperator", executor="eager"), 1),
    ],
    "Contacts as factors": [
        Case(scene, 12, _FACTORS._replace(order=2), 300, boxed=True),
        Case(scene, 24, _FACTORS._replace(order=2, dimension=3), 300, boxed=True),
        *(Case(scene, n, _FACTORS._replace(warm=True), 20, boxed=True) for n in (256, 257)),
        *(Case(scene, n, _FACTORS._replace(dimension=2), 10) for n in (256, 258)),
        Case(scene, 60, _FACTORS._replace(executor="eager"), 20, boxed=True),
        Case(scene, 60, _FACTORS._replace(executor="eager", dimension=3), 20),
    ],
    "Sparse": [
        Case(string, 300, _SPARSE._replace(order=2, warm=True), 200, boxed=True),
        Case(beam, 300, _SPARSE._replace(warm=True), 40),
        Case(one_sided, 400, _SPARSE, 40, boxed=True),
        Case(string, 256, Route("BCOO", order=0), 10),
        Case(string, 257, Route("BCOO"), 10),
        *(Case(membrane, m * m, _SPARSE._replace(order=0), 1) for m in (173, 174, 316, 317)),
    ],
    "With a callback": [
        Case(membrane, 400, Route("sparse", "callback", order=2), 20, boxed=True),
        Case(redundant, 80, Route("dense", "callback"), 20),
    ],
    "Matrix-free": [
        Case(membrane, 400, Route("symmetric product", order=2, warm=True), 20, boxed=True),
        Case(one_sided, 64, Route("product"), 10),
        Case(definite, 24, Route("symmetric product"), 20),
        Case(one_sided, 64, Route("LinearOperator", "eager"), 1),
    ],
    "Eager": [
        Case(redundant, 16, _EAGER._replace(order=1), 50),
        Case(friction, 24, _EAGER, 100),
        Case(program, 40, _EAGER, 100),
        *(Case(definite, n, _EAGER, 100, boxed=True) for n in (24, 25)),
        *(Case(definite, n, _EAGER, 2, boxed=True) for n in (128, 129, 599, 600)),
        Case(least_squares, 169, _EAGER, 10),
        Case(redundant, 130, _EAGER, 10),
        Case(one_sided, 400, _EAGER_SPARSE._replace(order=1), 5, boxed=True),
        *(Case(beam, n, _EAGER_SPARSE, 5) for n in (1024, 1025)),
        *(Case(membrane, m * m, _EAGER_SPARSE, 2, boxed=True) for m in (70, 71)),
        *(Case(membrane, m * m, _EAGER_SPARSE, 1) for m in (447, 448)),
    ],
    "Prepared": [
        *(Case(definite, n, _EAGER._replace(executor="prepared"), 4) for n in (128, 129)),
        *(Case(beam, n, _PREPARED, 3, boxed=True) for n in (5000, 5001)),
    ],
    "Nonlinear": [
        Case(definite, 8, _BENT._replace(order=2), 600, boxed=True),
        Case(nonsymmetric, 12, _BENT._replace(warm=True), 300, boxed=True),
        Case(program, 12, _BENT, 300),
        Case(redundant, 16, _BENT, 300),
        Case(beam, 60, _BENT, 40, boxed=True),
        Case(string, 300, _BENT._replace(order=2, warm=True), 20, boxed=True),
        Case(membrane, 400, _BENT._replace(executor="callback"), 5, boxed=True),
        Case(definite, 24, _BENT._replace(executor="eager"), 20, boxed=True),
        Case(one_sided, 400, _BENT._replace(executor="eager", order=0), 5, boxed=True),
    ],
    "A GPU's code": [ForGPU(case) for case in _FOR_GPU],
}

RUNS = [
    Run(1, 100, "dense", 8),
    Run(1, 8000, "sparse", 8),
    Run(1, 300, "sparse", 8, floor=30.0),
    Run(2, 2500, "sparse", 8),
    Run(1, 2000, "symmetric product", 8),
]

IMPLICATIONS = [
    Implication(Case(definite, 12, _DENSE, 200, boxed=True)),
    Implication(Case(program, 12, _DENSE, 200)),
    Implication(Case(friction, 24, _DENSE, 100)),
    Implication(Case(mechanism, 12, _SPACE, 200, boxed=True)),
]
