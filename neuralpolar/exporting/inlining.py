"""One flat graph of standard operators, from `subgraphs`."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from neuralpolar import __version__
from neuralpolar.exporting.subgraphs import CALL, OPSET, needed_for

# The oldest version of the file format that has our operators.
_IR_VERSION = 8


class _Inliner:
    """Flattens calls of subgraphs. It computes with int32 for int8, which runtimes often lack."""

    def __init__(self, graphs: Sequence[onnx.GraphProto]) -> None:
        self.graphs, self.names = graphs, (f"{number:x}" for number in count())
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[bytes, TensorProto] = {}
        self.known = [dict(self._constants_of(graph)) for graph in graphs]

    def call(self, number: int, inputs: Sequence[str]) -> list[str]:
        graph = self.graphs[number]
        names = dict(zip((value.name for value in graph.input), inputs, strict=True))
        names |= self.known[number] | {"": ""}
        for node in graph.node:
            operands = [names[name] for name in node.input]
            if node.op_type == CALL:
                made = self.call(node.attribute[0].i, operands)
            elif node.op_type == "Constant":
                continue
            else:
                made = [next(self.names) for _ in node.output]
                copied = onnx.NodeProto(op_type=node.op_type, input=operands, output=made)
                copied.attribute.extend(node.attribute)
                self.nodes.append(copied)
            names.update(zip(node.output, made, strict=True))
        return [names[value.name] for value in graph.output]

    def _constants_of(self, graph: onnx.GraphProto) -> Iterator[tuple[str, str]]:
        """Each constant's name in the graph and in the result. Equal ones are stored once."""
        values = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        for node in graph.node:
            for attribute in node.attribute:
                if attribute.name == "to" and attribute.i == TensorProto.INT8:
                    attribute.i = TensorProto.INT32
                elif attribute.HasField("t"):
                    attribute.t.CopyFrom(_tensor(numpy_helper.to_array(attribute.t)))
            if node.op_type == "Constant":
                value = helper.get_attribute_value(attribute := node.attribute[0])
                dtype = np.float32 if "float" in attribute.name else np.int64
                array = numpy_helper.to_array(value) if attribute.name == "value" else None
                values[node.output[0]] = np.array(value, dtype) if array is None else array
        for name, array in values.items():
            stored = self.constants.setdefault((made := _tensor(array)).SerializeToString(), made)
            stored.name = stored.name or next(self.names)
            yield name, stored.name


def inlined(
    graphs: Sequence[onnx.GraphProto],
    y: np.ndarray,
    outputs: Mapping[str, np.ndarray],
    notes: Mapping[str, str],
) -> onnx.ModelProto:
    """The model. The arrays are examples of its input and outputs, and the notes its metadata."""
    inliner = _Inliner(graphs)
    ends = [_described(name, example) for name, example in outputs.items()]
    for made, end in zip(inliner.call(0, ["y"]), ends, strict=True):
        cast = helper.make_node("Cast", [made], [end.name], to=end.type.tensor_type.elem_type)
        inliner.nodes.append(cast)
    nodes = needed_for(outputs, inliner.nodes)
    needed = {name for node in nodes for name in node.input}
    constants = [tensor for tensor in inliner.constants.values() if tensor.name in needed]
    model = helper.make_model(
        helper.make_graph(nodes, "neuralpolar", [_described("y", y)], ends, constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="neuralpolar",
        producer_version=__version__,
    )
    helper.set_model_props(model, dict(notes))
    return model


def _tensor(array: np.ndarray) -> TensorProto:
    return numpy_helper.from_array(array.astype(np.int32) if array.dtype == np.int8 else array)


def _described(name: str, example: np.ndarray) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(example.dtype)
    return helper.make_tensor_value_info(name, kind, ["frames", *example.shape[1:]])
