"""MkDocs hooks. The pages link to files outside docs/, as they must to be read in a checkout."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = "experiments/*.png", "experiments/*.csv", "checkpoints/index.csv", "LICENSE"
OUTSIDE += "CHANGELOG.md", "experiments/speed/*.csv"


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (path for pattern in OUTSIDE for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((\.\.|docs)/", "](", markdown)
