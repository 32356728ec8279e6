"""The model of the objective: cutting planes, and what other kinds of term add to them."""
