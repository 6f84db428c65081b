"""A time to an event. No other folder of estimators or words reads a time or a status."""
