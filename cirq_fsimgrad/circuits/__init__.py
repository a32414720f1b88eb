"""From a user's circuit to the flat circuit: wires, light cones, noise and start states."""
