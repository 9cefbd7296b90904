"""A CUDA graph for any device: it records a job's operations, and replays them on the same tensors.

As with a real one, no Python runs in a replay, and recording changes no value.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class TracedGraph(TorchDispatchMode):
    replays = 0

    def __init__(self):
        super().__init__()
        self.calls, self.overwritten = [], []

    def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
        is_view = operation.is_view or torch.Tag.inplace_view in operation.tags
        if operation._schema.is_mutable and not is_view:
            self.overwritten += [(own, own.clone()) for own in tree_leaves(args[0])]
        result = operation(*args, **kwargs or {})
        if not is_view:
            self.calls.append((operation, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        TracedGraph.replays += 1
        for operation, args, kwargs, result in self.calls:
            fresh = operation(*args, **kwargs)
            for kept, values in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
                if torch.is_tensor(kept) and not operation._schema.is_mutable:
                    kept.copy_(values)


def capture(job, device):
    with TracedGraph() as graph:
        results = job()
    with torch.no_grad():
        for tensor, before in reversed(graph.overwritten):
            tensor.copy_(before)
    return graph.replay, results
