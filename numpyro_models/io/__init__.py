"""Reading users' files, and reading and writing run folders. Nothing here imports JAX."""
