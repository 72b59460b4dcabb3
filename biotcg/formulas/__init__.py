"""Values in x and t: from what users give to UFL, and from UFL to NumPy."""
