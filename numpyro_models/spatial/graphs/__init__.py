"""Where a `Graph` comes from: lists of edges, files, polygons, and the names of its nodes."""
