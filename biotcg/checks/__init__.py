"""What is said about a model before it runs."""
