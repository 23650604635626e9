"""The part of `fit` that runs SVI."""
