"""Finding and following the delay, the clock and the carrier of a recording."""
