"""From a user's table to a validated panel, and the base class of the count estimators."""
