import json
import resource

import processes
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.loading import read_source
from lambertloss.problems.rows import Row
from lambertloss.rewards.functions import Needs


def read_under_a_cap(world, cases):
    resource.setrlimit(
        resource.RLIMIT_DATA, (psutil.Process().memory_info().data + (400 << 20), resource.RLIM_INFINITY)
    )
    for file in cases:
        with pytest.raises(UserError, match=r"limit of [\d,]+ MiB"):
            read_source(str(file), needs=Needs(rows=True))


@pytest.mark.slow
def test_files_that_would_not_fit_are_refused_under_a_cap(tmp_path):
    repeated = pa.DictionaryArray.from_arrays(pa.array([0] * 1000), pa.array(["x" * 2_000_000]))
    tables = {
        "repeats": {"problem": repeated, "answer": ["1"] * 1000},
        "runs": {"problem": pa.nulls(3_000_000, pa.string()), "answer": pa.nulls(3_000_000, pa.string())},
    }
    for name, table in tables.items():
        pq.write_table(
            pa.table(table),
            tmp_path / f"{name}.parquet",
            compression="zstd",
            store_schema=False,
            dictionary_pagesize_limit=1 << 24,
        )
        assert (tmp_path / f"{name}.parquet").stat().st_size < 20_000
    with (tmp_path / "huge.jsonl").open("wb") as file:
        file.truncate(1 << 36)
    (tmp_path / "small-values.json").write_text("[" + "[]," * 12_000_000 + "[]]")
    processes.run(read_under_a_cap, sorted(tmp_path.iterdir()))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("p.csv", 'question,answers\nQ,"[""a"",' + "[" * 600 + "]" * 601 + '"', "32 levels"),
        ("p.jsonl", r'{"question": "a \ud83d", "answer": 1}', "half of a character"),
        ("p.jsonl", r'{"\u001b[2Jx": "a"}', r"columns are \x1b[2Jx"),
        ("p.jsonl", r'{"question": "a", "answer": "{\u001b]0;x"}', r"{\x1b]0;x scores 0"),
        ("p.json", json.dumps({f"key {n}": n for n in range(900)}), "key 19, ..."),
        ("r.toml", "a" + ".a" * 5000 + " = 1", "32 levels"),
        ("r.toml", "b = {a" + ".a" * 2000 + " = 1}", "32 levels"),
    ],
    ids=range(7),
)
def test_a_bad_file_gets_a_short_and_harmless_message(tmp_path, capsys, name, text, words):
    (tmp_path / name).write_text(text)
    main(["train" if name == "r.toml" else "data", str(tmp_path / name)])
    said = capsys.readouterr().err
    assert words in said and len(said) < 700 and "\x1b" not in said


def test_an_object_with_a_row_for_each_id(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({f"q{n}": {"question": f"{n}+1", "answer": n + 1} for n in range(3)}))
    assert [(p.text, p.answer) for p in read_source(str(tmp_path / "p.json"))] == [
        ("0+1", "1"),
        ("1+1", "2"),
        ("2+1", "3"),
    ]


def test_many_numbers_and_many_keys(tmp_path):
    """Either would outlast the suite if it took the square of its size."""
    assert nested_value(Row("", {}), "['é' " + "-1.50 " * 100_000 + "\n 7]") == ["é", *["-1.50"] * 100_000, "7"]
    rows = ({"question": "Q", f"key{n}": n} | ({"often": n} if n % 2 else {}) for n in range(5000))
    (tmp_path / "p.jsonl").write_text("\n".join(map(json.dumps, rows)))
    problems = read_source(str(tmp_path / "p.jsonl"), needs=Needs(answers="never", rows=True))
    assert problems[8].row.columns == {"question": "Q", "key8": 8, "often": None}
