"""Files: cases, expressions, results, pictures and checkpoints."""
