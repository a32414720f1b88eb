"""Takes a call through every layer, to a plan and then to a result. Start at `pipeline.py`."""
