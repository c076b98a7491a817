"""From a user's tables and polygons to a validated set of events."""
