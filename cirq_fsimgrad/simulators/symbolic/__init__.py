"""A symbolic circuit, prepared once so that a simulator can differentiate it at any point."""
