"""The methods that are built on the bundle method or stand beside it."""
