"""The model `liouville`: a daily log-normal law, and the paper's update. Start with `paper.py`."""
