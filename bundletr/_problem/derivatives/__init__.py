"""Derivatives that the user does not give."""
