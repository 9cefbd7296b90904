"""Polar source coding. Entropies, rates and lengths are in bits."""

from neuralpolar.compression.classes import CodeClass, quantise_pmf
from neuralpolar.compression.coded_oracle import CodedOracle
from neuralpolar.compression.columns import ColumnCode
from neuralpolar.compression.files import compress_file, decompress_file
from neuralpolar.compression.learning import learn_source
from neuralpolar.compression.linear import OracleCode, SyndromeCode
from neuralpolar.compression.source import SymbolSource

__all__ = [
    "CodeClass",
    "CodedOracle",
    "ColumnCode",
    "OracleCode",
    "SymbolSource",
    "SyndromeCode",
    "compress_file",
    "decompress_file",
    "learn_source",
    "quantise_pmf",
]
