"""A row, a cell or a part of a file that is missing is an error, wherever it is."""

import hashlib
import json

import numpy as np
import pytest

import neuralpolar as npl
from neuralpolar.readers.array_file import open_arrays


def read(path):
    with open_arrays(path, "source") as file:
        return file.choose("columns", None).whole()


def table(path, cells):
    path.write_text("\n".join(map(",".join, cells)) + "\n")
    return path


def numbers(width):
    return np.random.default_rng(0).normal(size=(30, width)).round(3).astype("U12")


@pytest.mark.parametrize("row", [0, 1, 17, 29])
@pytest.mark.parametrize(
    ("width", "cell"),
    [(1, "-nan(ind)"), (1, "1.#QNAN"), (2, "<NA>"), (3, "ERR"), (8, "x1"), (8, ""), (8, "#N/A")],
)
def test_a_bad_cell_names_its_line(row, width, cell, tmp_path):
    (cells := numbers(width))[row, width // 2] = cell
    with pytest.raises(npl.InputError, match=f"line {row + 1} "):
        read(table(tmp_path / "a.csv", cells))


@pytest.mark.parametrize("width", [1, 3])
def test_an_empty_row_is_missing_unless_it_parts_frames(width, tmp_path):
    cells = numbers(width)
    with pytest.raises(npl.InputError, match="line 8 is empty"):
        read(table(tmp_path / "a.csv", np.insert(cells, 7, "", 0)))
    for places in [0, 10, 20, 30, 30], range(30):
        assert (
            read(table(tmp_path / "a.csv", np.insert(cells, places, "", 0))) == cells.astype(float)
        ).all()


def test_a_column_of_mostly_missing_values_is_no_label(tmp_path):
    (cells := numbers(4))[3:, 2] = "NaN"
    with pytest.raises(npl.InputError, match="line 4 has a missing value"):
        read(table(tmp_path / "a.csv", cells))


def test_sigmfs_checksum(tmp_path):
    content = np.arange(16, dtype="<f4").tobytes()
    head = {"core:datatype": "rf32_le", "core:sha512": hashlib.sha512(content).hexdigest().upper()}
    (meta := tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": head}))
    (tmp_path / "a.sigmf-data").write_bytes(content)
    assert read(meta).tolist() == list(range(16))
    for changed in content[:32], content[::-1]:
        (tmp_path / "a.sigmf-data").write_bytes(changed)
        with pytest.raises(npl.InputError, match="core:sha512"):
            read(meta)


def test_pandas_heading_is_no_index(tmp_path):
    (path := tmp_path / "a.csv").write_text("0\n3\n5\n6\n7\n")
    assert npl.import_code(path, "info_indices", n=8, index_base=0).info_set == (3, 5, 6, 7)
