"""The walks in tensor operations, for any model on any device. They define the results."""
