"""Standard normals by address."""
