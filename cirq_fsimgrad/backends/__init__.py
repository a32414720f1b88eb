"""Back ends: each runs a plan, behind the interface in `base`."""
