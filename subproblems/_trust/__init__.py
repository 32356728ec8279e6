"""Trust-region steps: Aguila Fumey (1991), chapter II."""
