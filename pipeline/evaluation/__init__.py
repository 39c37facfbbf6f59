"""Walk-forward forecasts, baselines, and their scores."""
