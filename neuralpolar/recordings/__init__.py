"""Recordings of real links: labelling what was sent, and lining it up with what arrived."""
