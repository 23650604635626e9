"""Save and load."""

from .file import load, save
from .transforms import register_transform

__all__ = ["load", "register_transform", "save"]
