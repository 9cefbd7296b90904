"""Imports point one way, and the heavy libraries stay where they belong."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest
from support import ROOT

PACKAGE = ROOT / "neuralpolar"
# The table in the docs is the rule.
PACKAGES = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
ORDER = ["checks", "devices", "seeds", "tracing", "tensors", "text", "files", "display", *PACKAGES]
HOMES = {
    "lightning": {"training"},
    "hydra": {"cli"},
    "omegaconf": {"cli"},
    "numba": {"kernels"},
    "llvmlite": {"kernels"},
    "onnx": {"exporting"},
}


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            start = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ([*start, *alias.name.split(".")] for alias in node.names)


def test_the_docs_list_every_package():
    assert set(ORDER) == {path.stem for path in PACKAGE.glob("[!_]*") if path.suffix != ".typed"}


@pytest.mark.parametrize("part", ORDER)
def test_a_package_imports_only_those_above_it(part):
    allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
    for file in [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]:
        for top, *rest in imported_by(file):
            assert part in HOMES.get(top, {part}), f"{file} imports {top}"
            assert top != "neuralpolar" or rest[0] in allowed, f"{file} imports {rest[0]}"


def test_the_package_and_its_help_load_nothing_heavy():
    program = "import sys, neuralpolar.cli.main as m; m.main(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert {"usage:", "neuralpolar"} <= loaded
    assert not loaded & {"torch", "lightning", "hydra", "matplotlib", "numba"}


MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
    if file.stem != "__init__"
}


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    graph = {
        name: {".".join(path[:end]) for path in imported_by(file) for end in (-1, None)}
        for name, file in MODULES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) > set(MODULES)


OUTSIDE_NAMES = {"_make", "_replace", "_C"}  # of named tuples, and PyTorch's library
OUTSIDE_NAMES |= {f"_foreach_{name}" for name in ("copy_", "mul", "mul_", "sub_")}  # documented
OUTSIDE_NAMES |= {"_python_dispatch", "_disable_current_modes"}  # to pause torch.export


def test_no_module_uses_anothers_private_names():
    """A subclass may use its base's, through `self`."""
    for file in MODULES.values():
        nodes = list(ast.walk(ast.parse(file.read_text())))
        assert not [path for path in imported_by(file) if re.match(r"_[^_]", path[-1])], file
        used = [
            node for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")
        ]
        own = {node.attr for node in used if ast.unparse(node.value) in ("self", "super()")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        foreign = {node.attr for node in used if not node.attr.endswith("__")} - own
        assert foreign <= OUTSIDE_NAMES, file
