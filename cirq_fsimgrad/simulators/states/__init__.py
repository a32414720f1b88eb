"""What the simulators of amplitudes share: which are held, and the operators on them."""
