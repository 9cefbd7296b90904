"""The core imports no extension, imports point one way, and heavy libraries stay at home."""

import ast
import graphlib
import re
import subprocess
import sys

from support import ROOT

PACKAGE = ROOT / "neuralpolar"
# The tables in the docs are the rule.
PAGE = (ROOT / "docs/architecture.md").read_text()
CORE, EXTENSIONS = (
    re.findall(r"^\| `([\w/]+)/` \|", table, re.MULTILINE)
    for table in PAGE.split("| extension | holds |")
)
BASICS = ["checks", "modes", "devices", "tensors", "text", "files", "display"]
ORDER = [*BASICS, *CORE[:2], "seeds", *CORE[2:-1], *EXTENSIONS, "cli"]
# What the public namespaces load when an extension's name is asked for.
LAZY = {"neuralpolar.channels.extensions", "neuralpolar.models.extensions"}
CORE_COMMANDS = ["learning", "comparing"]
HOMES = {
    "lightning": "training",
    "hydra": "cli",
    "omegaconf": "cli",
    "numba": "backends/kernels",
    "llvmlite": "backends/kernels",
    "onnx": "exporting",
}
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
    if not file.stem.startswith("__")
}


def imported_by(file):
    """Imports inside functions count too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            start = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ([*start, *alias.name.split(".")] for alias in node.names)


def part_of(path):
    """The row of the tables for a module, given without the package's name."""
    return "/".join(path[:2]) if "/".join(path[:2]) in ORDER else path[0]


def loaded_by(program, folder):
    lines = f"import sys, torch, neuralpolar as npl\n{program}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", lines], capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return {name for name in done.stdout.splitlines()[-1].split() if name.startswith("neuralpolar")}


def extensions_among(modules):
    return {name for name in modules if name.partition(".")[2].partition(".")[0] in EXTENSIONS}


def test_the_docs_list_every_package():
    folders = {path.stem for path in PACKAGE.glob("[!_]*") if path.suffix != ".typed"}
    assert {part.partition("/")[0] for part in ORDER} == folders
    assert CORE[-1] == "cli" and {"links", "deletion", "transfer", "readers"} <= set(EXTENSIONS)


def test_a_package_imports_only_those_above_it():
    """The extensions come last, so the core imports none."""
    for name, file in MODULES.items():
        part = part_of(name.split(".")[1:])
        allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
        for top, *rest in () if name in LAZY else imported_by(file):
            assert part == HOMES.get(top, part), f"{file} imports {top}"
            assert top != "neuralpolar" or part_of(rest) in allowed, f"{file} imports {rest}"


def test_a_plain_decode_loads_few_modules(tmp_path):
    loaded = loaded_by("npl.Decoder(npl.PolarCode(8, [7]), npl.models.LLR())([1.0] * 8)", tmp_path)
    assert "neuralpolar.backends.numba.decoder" in loaded
    assert len(loaded) <= 85 and not extensions_among(loaded)


def test_the_papers_system_loads_no_extension(tmp_path):
    program = f"""
from neuralpolar.cli import {", ".join(CORE_COMMANDS)}
from neuralpolar.cli.main import main
ising, quick = npl.channels.Ising(), dict(steps=2, validation_frames=2, test_frames=2)
run = npl.train(ising, "nsc_paper", out="run", **quick)
model = npl.load("run/model.safetensors")
code = npl.design_code(model, ising, 8, 2, frames=50)
npl.simulate(npl.Decoder(code, model, backend="torch"), ising, max_frames=10)
sys.argv[1:] = "design decoder=sct code.n=8 code.k=2 code.design_frames=50 out=code".split()
assert main() == 0 and run.baseline
"""
    assert not extensions_among(loaded_by(program, tmp_path))


def test_the_package_and_its_help_load_nothing_heavy():
    program = "import sys, neuralpolar.cli.main as m; m.main(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert {"usage:", "neuralpolar"} <= loaded
    assert not loaded & {"torch", "lightning", "hydra", "matplotlib", "numba"}


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        name: {".".join(path[:end]) for path in imported_by(file) for end in (-1, None)}
        for name, file in MODULES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) > set(MODULES)


OUTSIDE_NAMES = {"_make", "_replace", "_C"}  # of named tuples, and PyTorch's library
OUTSIDE_NAMES |= {f"_foreach_{name}" for name in ("copy_", "mul", "mul_", "sub_")}  # documented
OUTSIDE_NAMES |= {"_python_dispatch", "_disable_current_modes"}  # to pause torch.export
OUTSIDE_NAMES |= {"_make_wrapper_subclass", "_disabled_torch_function_impl"}  # a tensor's subclass
OUTSIDE_NAMES |= {"_getvalue"}  # of a structure in Numba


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
