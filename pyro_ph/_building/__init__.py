"""The implementation of `pyro_ph.build`."""
