"""What a user asks for, as functions that take objects and return frozen dataclasses."""
