"""The build module."""
