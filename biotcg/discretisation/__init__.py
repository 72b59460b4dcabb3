"""From fields and terms to spaces, cell matrices, loads and constraints. Nothing here knows a material."""
