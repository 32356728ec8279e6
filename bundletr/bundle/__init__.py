"""Bundle methods and their parts. Internal."""
