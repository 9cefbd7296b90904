"""The ways to run a program, and the choice among them."""
