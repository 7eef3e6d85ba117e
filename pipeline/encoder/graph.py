"""ONNX graphs: build one for a BERT encoder from its weights, and check that any graph is only arithmetic.

The libraries' own export needs PyTorch, which this spares users.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message
from onnx import TensorProto, helper, numpy_helper

OPSET = 20  # the first with Gelu
IR_VERSION = 9
# The weights of a matrix product have 7 bits. With 8, the sums saturate on x86 processors without VNNI.
MAX_WEIGHT = 63
MAX_EMBEDDING = 127

ReadWeight = Callable[[str], np.ndarray]


def build_graph(config: dict[str, Any], read_weight: ReadWeight, first_position: int, in_8_bits: bool) -> bytes:
    """Return a graph from one text's ``input_ids`` (1, n_tokens) to its ``last_hidden_state`` (1, n_tokens, width).

    Dense layers ``in_8_bits`` are a quarter of the size and twice as fast. The word vectors always are in 8 bits.
    """
    graph = _Builder(config, read_weight, in_8_bits)
    hidden = graph.embeddings("input_ids", first_position)
    for layer in range(config["num_hidden_layers"]):
        hidden = graph.layer(hidden, f"encoder.layer.{layer}")
    graph.nodes.append(helper.make_node("Identity", [hidden], ["last_hidden_state"]))
    inputs = [helper.make_tensor_value_info("input_ids", TensorProto.INT64, [1, "n_tokens"])]
    shape: list[int | str] = [1, "n_tokens", config["hidden_size"]]
    outputs = [helper.make_tensor_value_info("last_hidden_state", TensorProto.FLOAT, shape)]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "encoder", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    return model.SerializeToString()


def check_graph(graph: bytes) -> None:
    """Raise ValueError if the graph has an operator outside the ONNX standard, or names a file to read."""
    try:
        model = onnx.ModelProto.FromString(graph)
    except DecodeError as error:
        raise ValueError("its graph is not an ONNX file") from error
    for part in _parts(model):
        if isinstance(part, onnx.NodeProto) and part.domain not in ("", "ai.onnx"):
            raise ValueError(f"its graph has the custom operator {part.domain + '.' + part.op_type!r}")
        if isinstance(part, TensorProto) and (part.data_location == TensorProto.EXTERNAL or part.external_data):
            raise ValueError("its graph keeps weights in other files")


def _parts(message: Message) -> Iterator[Message]:
    """Yield a message and all within it: a node may hold tensors, and further graphs."""
    yield message
    if isinstance(message, TensorProto):
        return
    for field, value in message.ListFields():
        if field.message_type is not None:
            for child in [value] if isinstance(value, Message) else value:
                yield from _parts(child)


def _quantised(matrix: np.ndarray, largest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return int8 rows, and the scale of each."""
    scales = np.maximum(matrix.max(axis=1), -matrix.min(axis=1)).clip(1e-12) / np.float32(largest)
    matrix = matrix / scales[:, None]
    return np.rint(matrix, out=matrix).astype(np.int8), scales


class _Builder:
    """Collects a graph's nodes and constants. Each method adds some, and returns the name of their result."""

    def __init__(self, config: dict[str, Any], read_weight: ReadWeight, in_8_bits: bool) -> None:
        self.in_8_bits = in_8_bits
        self.config = config
        self.read_weight = read_weight
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def embeddings(self, ids: str, first_position: int) -> str:
        """Sum each token's word, position and token-type vectors."""
        table, scales = _quantised(self.read_weight("embeddings.word_embeddings.weight"), MAX_EMBEDDING)
        words = self.add("Cast", self.add("Gather", table, ids), to=TensorProto.FLOAT)
        words = self.add("Mul", words, self.add("Gather", scales[:, None], ids))
        positions = self.read_weight("embeddings.position_embeddings.weight")[first_position:]
        positions = positions + self.read_weight("embeddings.token_type_embeddings.weight")[0]
        used = self.add("Slice", positions, np.zeros(1, np.int64), self.add("Shape", ids, start=1))
        return self.normalise(self.add("Add", words, used), "embeddings.LayerNorm")

    def layer(self, hidden: str, name: str) -> str:
        """One transformer layer: self-attention, then a feed-forward network, each with a residual connection."""
        attended = self.linear(self.attention(hidden, f"{name}.attention.self"), f"{name}.attention.output.dense")
        hidden = self.normalise(self.add("Add", attended, hidden), f"{name}.attention.output.LayerNorm")
        widened = self.add("Gelu", self.linear(hidden, f"{name}.intermediate.dense"))
        narrowed = self.linear(widened, f"{name}.output.dense")
        return self.normalise(self.add("Add", narrowed, hidden), f"{name}.output.LayerNorm")

    def attention(self, hidden: str, name: str) -> str:
        """Multi-head self-attention. A single text has no padding, and so needs no mask."""
        width, n_heads = self.config["hidden_size"], self.config["num_attention_heads"]

        def by_head(role: str, order: list[int]) -> str:
            shape = np.array([1, -1, n_heads, width // n_heads], np.int64)
            return self.add("Transpose", self.add("Reshape", self.linear(hidden, f"{name}.{role}"), shape), perm=order)

        scores = self.add("MatMul", by_head("query", [0, 2, 1, 3]), by_head("key", [0, 2, 3, 1]))
        scores = self.add("Mul", scores, np.array((width // n_heads) ** -0.5, np.float32))
        mixed = self.add("MatMul", self.add("Softmax", scores), by_head("value", [0, 2, 1, 3]))
        return self.add("Reshape", self.add("Transpose", mixed, perm=[0, 2, 1, 3]), np.array([1, -1, width], np.int64))

    def linear(self, hidden: str, name: str) -> str:
        """A dense layer. In integers, it is written in the pattern that ONNX Runtime fuses into one operator."""
        if not self.in_8_bits:
            product = self.add("MatMul", hidden, self.read_weight(f"{name}.weight").T)
            return self.add("Add", product, self.read_weight(f"{name}.bias"))
        weights, scales = _quantised(self.read_weight(f"{name}.weight"), MAX_WEIGHT)
        integers, scale, zero = (f"{name}.input.{part}" for part in ("integers", "scale", "zero"))
        self.nodes.append(helper.make_node("DynamicQuantizeLinear", [hidden], [integers, scale, zero]))
        product = self.add("MatMulInteger", integers, weights.T, zero, np.zeros(len(weights), np.int8))
        scaled = self.add("Mul", self.add("Cast", product, to=TensorProto.FLOAT), self.add("Mul", scale, scales))
        return self.add("Add", scaled, self.read_weight(f"{name}.bias"))

    def normalise(self, hidden: str, name: str) -> str:
        scale, bias = self.read_weight(f"{name}.weight"), self.read_weight(f"{name}.bias")
        return self.add("LayerNormalization", hidden, scale, bias, epsilon=self.config.get("layer_norm_eps", 1e-12))

    def add(self, operator: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        """Add one node. An input is the name of an earlier result, or a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        result = f"result{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _constant(self, value: np.ndarray) -> str:
        name = f"constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(value, name))
        return name
