"""The four functions of a model, chosen at compile time by the type of `nodes`.

An item is one embedding in each of 16 lanes: `nodes.width` consecutive vectors. `tools` holds
pointers to the weights and to scratch vectors.

    prepare(nodes, items, count)                          finish E, in place; false if there is NaN
    close(nodes, items, count)                            then, once, for the whole root
    check_node(nodes, tools, parent, child, half)         F, from 2 * half items to half
    bit_node(nodes, tools, parent, bits, child, half)     G, likewise
    to_logits(nodes, tools, items, count)                 H, in place: one vector for each item

`nodes.exact` is false where path costs follow the max-log rule. A prior has no E, and its H
gives odds.
"""

from typing import get_args

from neuralpolar.backends.kernels.jit import by_type
from neuralpolar.backends.kernels.nodes import llr, matrices, network, trellis
from neuralpolar.backends.kernels.vectors.functions import Pointer

Nodes = llr.LLRNodes | trellis.TrellisNodes | network.NetworkNodes | matrices.MatrixNodes
_KINDS = *get_args(Nodes), trellis.PriorNodes


def _leave(nodes: Nodes, items: Pointer, count: int) -> None:
    pass


close = by_type(_KINDS, _leave, trellis.close_trellis, _leave, matrices.close_matrices)
prepare = by_type(
    _KINDS,
    llr.prepare_llr,
    trellis.prepare_trellis,
    network.prepare_network,
    matrices.prepare_matrices,
)
check_node = by_type(
    _KINDS,
    llr.check_llr,
    trellis.check_trellis,
    network.check_network,
    matrices.check_matrices,
    trellis.check_prior,
)
bit_node = by_type(
    _KINDS,
    llr.bit_llr,
    trellis.bit_trellis,
    network.bit_network,
    matrices.bit_matrices,
    trellis.bit_prior,
)
to_logits = by_type(
    _KINDS,
    llr.logits_llr,
    trellis.logits_trellis,
    network.logits_network,
    matrices.logits_matrices,
    trellis.odds_prior,
)
