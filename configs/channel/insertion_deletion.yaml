# Each bit may get a uniform bit before it, be lost, or be flipped, with these probabilities.
_target_: neuralpolar.channels.InsertionDeletion
insertion: 0.02
deletion: 0.02
substitution: 0.01
