"""OFDM and DMT recordings: finding the symbols, following them, and estimating their gains."""
