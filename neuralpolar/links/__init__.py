"""Recordings of real links: labelling what was sent, and aligning it with what arrived."""
