"""Codes from and for other tools."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from support import outside_data

import neuralpolar as npl

INFO = (3, 5, 6, 7)


@pytest.mark.parametrize(
    ("text", "format", "options"),
    [
        ("3 5 6 7", "info_indices", {"n": 8, "index_base": 0}),
        ("info = [4, 6, ...\n 7, 8];", "info_indices", {"n": 8, "index_base": 1}),
        ("Frozen bits\n\nIndex\n1\n2.0\n3\n5\n", "frozen_indices", {"n": 8, "index_base": 1}),
        ("i;bit\n0;3\n1;5\n2;6\n3;7", "info_indices", {"n": 8, "index_base": 0, "column": "BIT"}),
        ("0,0,0,1,0,1,1,1", "info_mask", {}),
        ("[true, true, true, false, true, false, false, false]", "frozen_mask", {}),
        ("8 7 6 4 5 3 2 1", "best_first", {"k": 4}),
        ("0 1 2 4 8 3 5 9 6 10 12 7 11 13 14 15", "worst_first", {"n": 8, "k": 4}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_form_gives_the_same_code(text, format, options, encoding, tmp_path):
    (tmp_path / "a.txt").write_text(text, encoding)
    assert npl.import_code(tmp_path / "a.txt", format, **options) == npl.PolarCode(
        8, INFO, "natural"
    )


@pytest.mark.parametrize(
    ("text", "format", "options", "cause"),
    [
        ("3 5", "info_indices", {"n": 8}, "index_base is needed"),
        ("3 5", None, {}, "format is needed"),
        ("3 8", "info_indices", {"n": 8, "index_base": 0}, "run from 0 to 7"),
        ("0 1 1 0", "info_indices", {"n": 4, "index_base": 0}, "is it a mask"),
        ("3 5 6 7", "info_mask", {}, "only 0 and 1"),
        ("3,,6,7", "info_indices", {"n": 8, "index_base": 0}, "line 1 has a missing value"),
        (",5,6,7", "info_indices", {"n": 8, "index_base": 0}, "line 1 has a missing value"),
        ("3\n5.5\n", "info_indices", {"n": 8, "index_base": 0}, "not whole"),
        ("3\n5\nsix\n7\n", "info_indices", {"n": 8, "index_base": 0}, "line 3"),
        ("3 2 1 0", "best_first", {}, "k is needed"),
    ],
)
def test_nothing_is_guessed(text, format, options, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(npl.InputError, match=cause):
        npl.import_code(tmp_path / "a.txt", format, **options)


@pytest.mark.parametrize("name", ["5G_N1024.pc", "TV_N1024_awgn_s0.461.pc"])
def test_aff3cts_orders_load(name):
    path = outside_data(f"aff3ct/{name}")
    code = npl.import_code(path, k=501, crc="crc11")
    assert set(code.info_set) == set(map(int, path.read_text().split()[3:515]))


def test_a_design_goes_to_other_tools_and_comes_back(cli):
    cli("design channel=bec code.n=8 code.k=4 code.method=erasure code.order=natural out=a")
    convert = "convert out=b overwrite=true"
    cli(f"{convert} code.path=a/code.json target=i.mat format=frozen_indices index_base=1").result(
        "b"
    )
    assert loadmat("i.mat")["frozen_indices"].tolist() == [[1, 2, 3, 5]]
    cli(f"{convert} code.path=a/reliability.pc target=q.txt format=worst_first index_base=0")
    assert Path("q.txt").read_text().split() == list("01243567")
    savemat("m.mat", {"mask": np.isin(range(8), INFO), "n": 8})
    cli(f"{convert} code.path=m.mat code.format=info_mask code.column=mask target=c.json").result(
        "b"
    )
    assert npl.load_code("c.json") == npl.load_code("a/code.json")
    line = "compare channel=bec code.path=a/reliability.pc code.k=4 max_frames=99 out=c"
    assert cli(line).result("c")["results"][0]["k"] == 4
