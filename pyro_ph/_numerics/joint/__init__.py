"""The joint law of several rewards on one chain."""
