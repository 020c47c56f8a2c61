"""A matrix as its diagonal and two triangles, and the substitutions that sweeps are made of."""
