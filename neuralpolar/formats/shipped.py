"""The trained models that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def data_folder(name: str) -> Path:
    """A wheel carries `configs` and `checkpoints` inside the package; a checkout, beside it."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(data_folder("checkpoints").glob("*.safetensors"))}
