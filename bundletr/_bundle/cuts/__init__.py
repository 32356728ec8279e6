"""The store of the cuts."""
