"""From a case file to a problem, and to its run."""
