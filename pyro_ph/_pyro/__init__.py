"""Pieces for Pyro models."""
