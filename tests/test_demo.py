import re

import pytest

from pyro_me import demo


@pytest.mark.filterwarnings("error::pyro_me.FitWarning")
def test_the_demo_beats_the_naive_curve_and_saves_a_small_picture(tmp_path, capsys):
    demo.main([str(path := tmp_path / "demo.png")])
    errors = dict(re.findall(r"(corrected|naive) +([\d.]+)", capsys.readouterr().out))
    assert float(errors["corrected"]) < 0.005 < float(errors["naive"])  # the best published ISE
    assert path.read_bytes().startswith(b"\x89PNG") and path.stat().st_size < 120_000


@pytest.mark.parametrize(("path", "words"), [("no/a.png", "does not exist"), ("a.txt", ".png")])
def test_a_bad_path_is_refused_before_fitting(tmp_path, capsys, path, words):
    with pytest.raises(SystemExit):
        demo.main([str(tmp_path / path)])
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out
