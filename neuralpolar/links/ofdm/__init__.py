"""OFDM and DMT: simulated slots and recordings, and the estimation of their gains."""
