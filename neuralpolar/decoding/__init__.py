"""The two tree walks, and the decoder built on them."""
