"""Strands and their reads: as strings, in files, and on the way to a file and back."""

import gzip
import json
import random
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, bits, outside_data, seeded

import neuralpolar as npl
from neuralpolar.channels import InsertionDeletion
from neuralpolar.deletion.strand_file import read_clusters
from neuralpolar.models import NeuralDrift, analytic

THREE_PARAMETERS = analytic(InsertionDeletion(0.02, 0.02, 0.02, 2))
SIMULATOR = "channel=dna"


def made(count, letters=48, reads=4):
    x = bits(count, 2 * letters)
    y = InsertionDeletion(0.02, 0.02, 0.02, 2, reads)(x, seeded()).long().tolist()
    clusters = [["".join("ACGT"[i] for i in read if i >= 0) for read in own] for own in y]
    return npl.Reads.spell(x), clusters


def rate(model, reads):
    return npl.capacity(reads, model=model, progress=False).information_rate


STRANDS, CLUSTERS = made(20)
CLUSTERS[3] = []
CLUSTERS[5][1] = "N" + CLUSTERS[5][1]
RULE = "=" * 31
PLAIN = "".join(f"{strand}\n" for strand in STRANDS)
NAMED = "".join(f">oligo_{i} pool 1\n{s[:30]}\n{s[30:]}\n" for i, s in enumerate(STRANDS))
PARTED = "".join("\n".join([RULE, *own, ""]) for own in CLUSTERS)


def records(form):
    return "".join(
        form.format(i=i, j=j, read=read, qualities=("@>=+" * 30)[j : j + len(read)])
        for j in range(4)
        for i, own in enumerate(CLUSTERS)
        for read in own[j : j + 1]
    )


@pytest.mark.parametrize(
    ("strands", "clusters"),
    [
        (PLAIN, PARTED),
        (PLAIN.lower().replace("\n", "\r\n"), PARTED.lower().replace("\n", "\r")),
        ("\ufeff" + PLAIN + "\n\n", PARTED.replace("\n", " \n\n")),
        (PLAIN, PARTED.removeprefix(RULE)),
        (PLAIN, PARTED.removeprefix(RULE) + RULE),
        (NAMED, PARTED),
        (NAMED, records(">oligo_{i}_{j}\n{read}\n")),
        (NAMED, records(">oligo_{i}\n{read}\n")),
        (NAMED, records("@oligo_{i}/{j}\n{read}\n+\n{qualities}\n")),
        (NAMED, records("@3fa{i}{j} ref=oligo_{i}\r\n{read}\r\n+3fa\r\n{qualities}\r\n")),
    ],
)
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_every_form_of_file_gives_the_same_reads(strands, clusters, packed, tmp_path):
    (tmp_path / "a").write_bytes(strands.encode())
    (tmp_path / "b").write_bytes(packed(clusters.encode()))
    reads = npl.Reads.read(tmp_path / "a", tmp_path / "b")
    assert reads.fingerprint == npl.Reads(STRANDS, CLUSTERS).fingerprint
    assert "19 strands of 48 letters with 76 reads" in str(reads) and "1 more" in str(reads)


@pytest.mark.parametrize(
    ("strands", "clusters", "message"),
    [
        (PLAIN + STRANDS[0], PARTED, "a, line 21: this strand has no cluster"),
        (PLAIN, f"{PARTED}{RULE}\nACGT\n", "b, line 97: this cluster has no strand"),
        (PLAIN.replace(f"{STRANDS[6]}\n", ""), PARTED, "b, line 27: from here on .* line 7 of"),
        (PLAIN.replace(STRANDS[2], "ACG"), PARTED, "a, line 3: this strand has 3 letters"),
        (PLAIN.replace(STRANDS[1], "N" * 48), PARTED, "a, line 2: 'N' is none of"),
        (PLAIN, PARTED.replace(CLUSTERS[0][2], "AC,GT"), "b, line .: ',' is none of"),
        (PARTED, PLAIN, "a, line 1: this parts clusters"),
        (NAMED, ">oligo_1\nACGT\n>other\nACGT\n", "b, line 3: no strand has a name like 'other'"),
        (NAMED, "@oligo_1\nACGT\n+\nII\n", "b, line 1: this read has not one quality"),
        ("", PARTED, "holds no strand"),
        (PLAIN, RULE, "holds no read"),
    ],
)
def test_files_that_do_not_match_name_the_line(strands, clusters, message, tmp_path):
    (tmp_path / "a").write_text(strands)
    (tmp_path / "b").write_text(clusters)
    with pytest.raises(npl.InputError, match=message):
        npl.Reads.read(tmp_path / "a", tmp_path / "b")


def test_no_strand_is_both_trained_and_tested_on():
    reads = npl.Reads(STRANDS + STRANDS[:5], CLUSTERS + CLUSTERS[:5])
    seen = [
        set(npl.Reads.spell(part.draw(500, 96, seeded()).x)) for part in vars(reads.parts).values()
    ]
    assert sum(map(len, seen)) == len(set.union(*seen)) == 19
    model = npl.train(reads, NeuralDrift(hidden=4), steps=2, batch_size=4).model
    with pytest.raises(npl.InputError, match="trained on strands that are in this test part"):
        rate(model, npl.Reads(STRANDS[::-1], CLUSTERS[::-1]))
    with pytest.raises(npl.InputError, match="48 letters, so they need n=96, not 64"):
        npl.design_code(model, reads, 64, 32)


def test_a_cluster_of_strays_costs_the_rate_little_more_than_its_own_share():
    strands, clusters = made(100)
    model = NeuralDrift(layout=THREE_PARAMETERS.layout)
    clean = rate(model, npl.Reads(strands, clusters))
    clusters[90], clusters[91] = clusters[0], []
    clusters[92] = [read[::-1].translate(str.maketrans("ACGT", "TGCA")) for read in clusters[92]]
    assert rate(model, npl.Reads(strands, clusters)) == pytest.approx(clean * 18 / 19, abs=0.012)
    assert rate(model, npl.Reads(strands, clusters[1:] + clusters[:1])) < 0


@pytest.mark.parametrize("filler", [-1, 4, 0, np.nan, "ragged", "text"])
def test_a_capture_of_words_points_to_reads(filler):
    x = bits(200, 64)
    y = npl.channels.Deletion(0.1)(x, seeded())
    if isinstance(filler, str):
        y = [word[word >= 0].tolist() for word in y] if filler == "ragged" else STRANDS
    else:
        y = y.masked_fill(y < 0, filler).numpy()
    with pytest.raises(npl.InputError, match=r"npl\.Reads"):
        npl.Capture(x, y)


def test_the_commands_train_resume_design_and_compare_on_reads(cli):
    Path("a.txt").write_text(PLAIN)
    Path("b.txt").write_text(PARTED)
    keys = "channel=reads channel.strands=a.txt channel.clusters=b.txt"
    first = cli(f"train {keys} model=neural_drift trainer.steps=2 trainer.batch_size=4 out=a")
    assert "reads: 19 strands" in first.out and first.result("a")["bits_per_symbol_rate"] > 1.8
    assert cli("train resume=a trainer.steps=4").result("a")["steps"] == 4
    code = "code.n=96 code.k=40 code.design_frames=100 code.matching=shorten"
    assert cli(f"design checkpoint=a/model.safetensors {code} out=b").result("b")["k"] == 40
    line = f"compare checkpoint=a/model.safetensors code.path=b/code.json {keys} out=c"
    line += " channel.reads=[2,4]"
    assert [(row["reads"], row["frames"]) for row in cli(line).result("c")["results"]] == [
        (2, 4),
        (4, 4),
    ]


def test_a_version_4_model():
    folder = FIXTURES / "strands-v4"
    expected = json.loads((folder / "expected.json").read_text())
    logits = npl.equalise(npl.load(folder / "model.safetensors"), expected["reads"], 24)
    assert logits.tolist() == pytest.approx(expected["logits"], abs=2e-3)


def test_a_version_4_checkpoint(cli):
    line = f"train resume={FIXTURES}/strands-v4/last.ckpt trainer.steps=22 out=a"
    assert cli(line).result("a")["steps"] == 22


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """A file, its code, and the reads of each of its strands."""
    folder, channel = tmp_path_factory.mktemp("pool"), InsertionDeletion(0.02, 0.02, 0.02, 2, 6)
    code = npl.design_code(THREE_PARAMETERS, channel, 220, 176, frames=200, matching="shorten")
    (folder / "file").write_bytes(content := random.Random(0).randbytes(300))
    npl.encode_file(code, folder / "file", folder / "strands.fasta", redundancy=0)
    npl.transmit_file(channel, folder / "strands.fasta", folder / "reads.fasta")
    reads = (folder / "reads.fasta").read_text().split()[1::2]
    assert npl.Reads.read(folder / "strands.fasta", folder / "reads.fasta").n == 220
    clusters = [reads[first : first + 6] for first in range(0, len(reads), 6)]
    return npl.Decoder(code, THREE_PARAMETERS), content, clusters


def write_clusters(path, clusters, is_named):
    lines = [
        [f">strand{i}_{j}\n{read}" for j, read in enumerate(own)] if is_named else [RULE, *own]
        for i, own in enumerate(clusters)
    ]
    path.write_text("\n".join(line for own in lines for line in own))


def test_a_files_clusters_may_come_in_any_order_among_junk(pool, tmp_path):
    decoder, content, clusters = pool
    mixed = [*clusters, clusters[2][:3], [], ["ACGT" * 27]]
    random.Random(1).shuffle(mixed)
    write_clusters(tmp_path / "reads.txt", mixed, False)
    npl.decode_file(decoder, tmp_path / "reads.txt", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == content


@pytest.mark.parametrize("is_named", [True, False])
def test_each_strand_that_cannot_be_decoded_is_named(pool, is_named, tmp_path):
    decoder, _, clusters = pool
    spoiled = [*clusters[:4], [], *clusters[5:9], [clusters[9][0][:50]], *clusters[10:-1]]
    write_clusters(tmp_path / "reads.txt", spoiled, is_named)
    with pytest.raises(npl.DamagedError, match=r"strand\(s\) 4, 9, 18 ") as caught:
        npl.decode_file(decoder, tmp_path / "reads.txt", tmp_path / "back", list_size=2)
    assert caught.value.transfer.bad_frames == (4, 9, 18) and not (tmp_path / "back").exists()


@pytest.mark.parametrize(("sent", "got"), [("a.fa.gz", "b.fastq"), ("a.npy", "b.npy")])
def test_messages_cross_the_simulator_in_any_format(pool, cli, sent, got):
    npl.save_code(pool[0].code, "code.json")
    np.save("m.npy", messages := bits(3, 176).numpy())
    for line in [
        f"encode code.path=code.json source=m.npy target={sent}",
        f"transmit {SIMULATOR} channel.reads=6 source={sent} target={got}",
        f"decode code.path=code.json {SIMULATOR} source={got} target=back.npy",
    ]:
        assert cli(line).err == ""
    assert (np.load("back.npy") == messages).all()


@pytest.mark.parametrize("is_named", [True, False])
def test_a_pool_makes_up_for_lost_strands_by_default(pool, is_named, cli):
    decoder, content, _ = pool
    Path("file").write_bytes(content)
    npl.encode_file(decoder.code, "file", "strands.fasta")
    strands = Path("strands.fasta").read_text().split()[1::2]
    for lost in (0, 1, 9), (0, 5, *range(10, 20)):
        clusters = [[strand] * 2 * (i not in lost) for i, strand in enumerate(strands)]
        write_clusters(Path("reads.txt"), clusters if is_named else clusters[::-1], is_named)
        if len(lost) == 3:
            assert npl.decode_file(decoder, "reads.txt", "back").bad_frames == lost
            continue
        with pytest.raises(npl.DamagedError, match=f"12 of its {len(strands)} strands are missing"):
            npl.decode_file(decoder, "reads.txt", "other")
    assert Path("back").read_bytes() == content and not Path("other").exists()


def test_a_strand_without_a_read_is_a_lost_frame():
    strands = npl.Reads.spell(bits(60, 64))
    reads = npl.Reads(strands, [[own] * 4 * (i % 3 < 1) for i, own in enumerate(strands)])
    decoder = npl.Decoder(npl.PolarCode(64, [62, 63]), THREE_PARAMETERS)
    halves = [npl.simulate(decoder, reads, shard=shard, shards=2) for shard in (0, 1)]
    for count in npl.simulate(decoder, reads), halves[0] + halves[1]:
        assert (count.frame_errors, count.frames) == (8, 12)


@pytest.mark.parametrize("name", ["M01:4:000-AB:1:1101:{}:{}", "SRR12.{}.{}"])
def test_a_sequencers_names_join_no_unrelated_reads(name, tmp_path):
    primer, strands = "ACACGACGCTCTTCCGATCT", npl.Reads.spell(bits(30, 120))
    for step, sizes in (1, [1] * 30), (3, [3] * 10):
        records = [(name.format(i // 3, i), strands[i - i % step]) for i in range(30)]
        (tmp_path / "a.fa").write_text("".join(f">{a}\n{primer}{b}\n" for a, b in records))
        assert [len(own.reads) for own in read_clusters(tmp_path / "a.fa")] == sizes


@pytest.mark.long
def test_20_kb_come_back_from_six_reads_a_strand(cli):
    Path("file").write_bytes(content := random.Random(0).randbytes(20_000))
    keys = f"{SIMULATOR} channel.reads=6"
    cli(f"design {keys} code.n=220 code.k=176 out=code").result("code")
    sent = cli("encode code.path=code/code.json source=file target=a.fasta out=a").result("a")
    assert 8 * len(content) / (110 * sent["frames"]) > 1.14
    assert cli(f"transmit {keys} source=a.fasta target=b.fasta").status == 0
    records = Path("b.fasta").read_text().split(">")[1:]
    Path("b.fasta").write_text("".join(f">{own}" for i, own in enumerate(records) if i // 6 % 20))
    assert cli(f"decode code.path=code/code.json {keys} source=b.fasta target=back").status == 0
    assert Path("back").read_bytes() == content


@pytest.mark.long
def test_on_nanopore_reads_one_model_beats_the_three_parameters_at_every_number():
    files = outside_data("nanopore/Centers.txt"), outside_data("nanopore/Clusters.txt")
    model = npl.train(four := npl.Reads.read(*files), "neural_drift", steps=300).model
    for count in 1, 2, 4, 10:
        reads = npl.Reads.read(*files, count)
        assert rate(model, reads) > rate(THREE_PARAMETERS, reads)
    assert 2 * rate(model, four) > 1.96
    code = npl.design_code(model, four, 220, 176, frames=500)
    assert npl.simulate(npl.Decoder(code, model, 8), four).fer <= 0.05


@pytest.mark.long
def test_it_learns_not_to_trust_reads_that_err_together():
    """Each read comes four times, so the cluster says no more than one read does."""
    strands, clusters = made(4000, 32, 1)
    copies = npl.Reads(strands, [4 * own for own in clusters])
    limit = rate(THREE_PARAMETERS, npl.Reads(strands, clusters))
    assert rate(THREE_PARAMETERS, copies) < limit - 0.15
    assert npl.train(copies, "neural_drift").information_rate > limit - 0.02
