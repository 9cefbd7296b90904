"""The four functions of each kind of model."""
