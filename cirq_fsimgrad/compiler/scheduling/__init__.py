"""Gives each gate its moment, merges neighbouring gates, and places echoes."""
