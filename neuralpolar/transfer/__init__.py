"""Sending a file over a link: framing, preambles, and getting the file back."""
