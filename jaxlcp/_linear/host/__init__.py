"""Linear solves on the host: the factorisations, their costs, and the choice among them."""
