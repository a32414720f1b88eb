"""Hessians and metrics: symmetric matrices over the symbols. Start at `questions.py`."""
