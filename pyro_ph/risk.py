"""The risk module."""
