import json

import pytest
from matplotlib.figure import Figure

from lambertloss.cli import main


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    lines = [{"step": 0, "eval_reward": 0.1}, {"step": 1, "reward": 0.2, "entropy": 3, "loss": 9}]
    lines.append({"step": 2, "reward": 0.4, "entropy": 2, "loss": 8, "eval_reward": 0.5})
    (tmp_path / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def drawn(*flags):
        assert main(["plot", str(tmp_path), *flags]) == 0
        return [[line.get_xydata().tolist() for line in axes.lines] for axes in figures[-1].axes]

    return drawn


def test_the_training_curve_has_the_evaluations_on_top(drawn):
    assert drawn() == [[[[1, 0.2], [2, 0.4]], [[0, 0.1], [2, 0.5]]], [[[1, 3], [2, 2]], []]]


def test_any_metric_can_be_drawn_and_an_unknown_one_is_refused(drawn, tmp_path, capsys):
    assert drawn("--metrics", "loss") == [[[[1, 9], [2, 8]], []]]
    assert main(["plot", str(tmp_path), "--metrics", "lost"]) == 1 and "choose from entropy" in capsys.readouterr().err
