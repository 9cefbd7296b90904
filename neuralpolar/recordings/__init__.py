"""Recordings of real links: labelling what was sent, and aligner it up with what arrived."""
