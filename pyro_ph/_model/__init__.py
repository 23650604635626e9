"""What is being fitted: the likelihood, its coordinates and its starting points."""
