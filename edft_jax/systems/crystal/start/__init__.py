"""Where a solve begins: from free atoms, from earlier geometries, or from trial moments."""
