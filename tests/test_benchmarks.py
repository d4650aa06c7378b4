from benchmarks import report
from benchmarks.__main__ import still_close
from benchmarks.inputs import Case

SECONDS = {"sampled": [2], "exact": [9, 8], "eager": [13], "torch.compile": [10], "trl": [16], "liger": [21]}
CASE = Case("peaked", "peaked", 8, 8)._asdict() | {"upcast": False}
ROWS = [
    *(CASE | {"name": name, "runs": [{"seconds": s} for s in turns]} for name, turns in SECONDS.items()),
    CASE | {"name": "verl", "runs": [{"failed": "needs a GPU"}]},
]


def test_later_turns_go_to_ours_and_the_closest_peers_of_each_kind():
    assert [row["name"] for row in still_close(ROWS)] == ["sampled", "exact", "torch.compile", "trl"]


def test_ratios_rest_on_best_turns_and_a_failure_is_listed_with_its_reason():
    text = report.tables({"suites": {"peaked": {"machine": {"device": "cpu"}, "rows": ROWS}}})
    assert "sampled: 5.00 times the speed of the fastest peer (torch.compile)" in text
    assert "exact: 2.00 times the speed of the fastest memory-saving peer (trl)" in text
    assert "| verl | needs a GPU |" in text
