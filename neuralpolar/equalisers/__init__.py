"""Receivers that are fitted in closed form: the baseline of every training, and a start for it."""
