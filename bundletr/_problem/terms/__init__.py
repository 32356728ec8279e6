"""The terms that objectives are built from."""
