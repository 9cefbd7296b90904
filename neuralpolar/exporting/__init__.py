"""Decoders and equalisers as ONNX files."""
