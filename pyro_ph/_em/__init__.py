"""Maximum likelihood by the EM algorithm, and its acceleration."""
