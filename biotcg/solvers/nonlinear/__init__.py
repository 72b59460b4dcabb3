"""Newton's method, for equations with terms that the blocks do not hold."""
