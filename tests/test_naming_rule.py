import pytest
from naming_rule import faults


@pytest.mark.parametrize(
    ("file", "text", "fault"),
    [
        ("_new.py", "", "no module's name begins"),
        ("b.py", "from lambertloss.a import _helper", "b.py:1: _helper is private"),
        ("b.py", "def f(thing):\n    thing._state = 1", "b.py:2: _state is private"),
        ("b.py", "f(_secret=1)", "_secret is private"),
        ("theory.py", "__all__ = ['listed', 'unlisted']", "exports unlisted"),
        ("theory.py", "", "needs an __all__"),
    ],
)
def test_each_breach_is_found(tmp_path, file, text, fault):
    (tmp_path / "lambertloss").mkdir()
    (tmp_path / "README.md").write_text("Call `listed`, which is not unlisted.")
    (tmp_path / "lambertloss/a.py").write_text("def _helper(self, _secret):\n    self._state = self._hooks")
    assert not list(faults(tmp_path))
    (tmp_path / "lambertloss" / file).write_text(text)
    (found,) = faults(tmp_path)
    assert fault in found
