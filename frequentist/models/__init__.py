"""The five model classes, and the base class that gives a sixth its resampling and results."""
