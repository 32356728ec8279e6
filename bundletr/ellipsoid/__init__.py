"""The ellipsoid trust-region bundle method."""
