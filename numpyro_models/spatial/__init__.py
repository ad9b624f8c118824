"""Graphs, meshes and other geometry, worked out once on the host in NumPy and SciPy."""

from numpyro_models.spatial.graph import Graph

__all__ = ["Graph"]
