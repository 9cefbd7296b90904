"""What every back end needs to know of a code: its pruned tree, as flat steps, and its bits."""
