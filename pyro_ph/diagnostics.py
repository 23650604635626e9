"""Judge a fit."""
