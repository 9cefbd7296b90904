"""Other tools' subcodes."""

from functools import reduce

import numpy as np
import oracles
import pytest

import neuralpolar as npl


@pytest.mark.parametrize("form", ["rows", "columns", "square"])
@pytest.mark.parametrize("suffix", ["csv", "npy"])
def test_a_precoding_matrix_gives_its_codewords(form, suffix, tmp_path):
    square = np.triu(np.random.default_rng(0).integers(2, size=(16, 16))) | np.eye(16, dtype=int)
    rows = square[free := [6, 3, 7, 11, 13]]
    square[np.setdiff1d(range(16), free)] = 0
    matrix, path = (
        {"rows": rows, "columns": rows.T, "square": square}[form],
        tmp_path / f"a.{suffix}",
    )
    np.save(path, matrix) if suffix == "npy" else np.savetxt(path, matrix, "%d", ",")
    code, messages = npl.import_code(path, "precoding"), oracles.all_words(5)
    book = messages @ rows @ reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 4) % 2
    assert code.info_set == tuple(sorted(free))
    assert sorted(code.encode(messages).tolist()) == sorted(book.tolist())


@pytest.mark.parametrize("text", ["1\n2\n3\n5 4\n4 5 7\n", "# u\n1\n2\n\n3\nu5 = u4\n7: 4, 5\n"])
def test_a_list_of_constraints(text, cli, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    line = (
        "convert code.path=a.txt code.format=constraints code.n=8 code.index_base=1 target=a.json"
    )
    assert cli(line).status == 0
    expected = npl.PolarCode(8, [3, 5, 7], "natural", constraints={4: [3], 6: [3, 4]})
    assert npl.load_code("a.json") == expected


@pytest.mark.parametrize(
    ("format", "text", "cause"),
    [
        ("constraints", "0\n1 4\n2 4\n", "line 3: .* freezes 4 again"),
        ("constraints", "0\n1 8\n", "line 2"),
        ("constraints", "# none\n", "no indices"),
        ("constraints", "0\n-1 3\n", "line 2"),
        ("constraints", "8 4\n1 0\n1 1\n1 2\n2 3 4\n", "start with a count"),
        ("precoding", "0,1,1,0,0,0,0,0\n0,1,1,0,0,0,0,0\n", "sum of others"),
        ("precoding", "0,1,2,0\n0,0,1,1\n", "0 and 1"),
    ],
)
def test_bad_files(format, text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(npl.InputError, match=cause):
        npl.import_code(tmp_path / "a.txt", format, n=8, index_base=0)
