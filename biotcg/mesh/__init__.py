"""Meshes: shapes, readers, names, hierarchies and geometry. Nothing here knows the physics."""
