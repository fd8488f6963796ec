"""The five published estimators, with their resampling. Most users import them from `bqr`."""
