# Strands of four letters, each of which is read several times with independent errors.
_target_: neuralpolar.channels.InsertionDeletion
insertion: 0.02
deletion: 0.02
substitution: 0.02
bits_per_symbol: 2
reads: 4
