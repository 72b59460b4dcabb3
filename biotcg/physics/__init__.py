"""What users describe: materials, conditions and the problem, and the fields and terms that they make."""
