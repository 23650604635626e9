"""The nn module."""
