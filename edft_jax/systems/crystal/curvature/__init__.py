"""A crystal's stiff directions: high plane waves, and charge that sloshes a long way."""
