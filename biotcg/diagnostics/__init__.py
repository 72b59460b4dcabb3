"""What is read off a solution: fields, probes, energy and errors. Nothing here knows a file."""
