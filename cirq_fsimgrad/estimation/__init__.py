"""From bits to means and their covariances, and from those to outputs."""
