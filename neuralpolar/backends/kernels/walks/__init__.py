"""The successive walk as a flat program, and the policies at its leaves."""
