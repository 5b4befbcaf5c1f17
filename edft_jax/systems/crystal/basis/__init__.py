"""How a model is sampled: plane waves, k-points, grids, bands, and transforms among them."""
