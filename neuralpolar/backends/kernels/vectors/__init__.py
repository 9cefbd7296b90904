"""Vectors of 16 lanes: their type, their arithmetic and their place in memory."""
