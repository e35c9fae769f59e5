import re
import runpy
from pathlib import Path

from matplotlib.image import imread

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_slope_map(tmp_path, capsys):
    picture = tmp_path / "slope.png"
    runpy.run_path(str(EXAMPLES / "slope_map.py"))["main"](str(picture))
    report = capsys.readouterr().out
    assert "138,632 fits" in report
    assert float(re.search(r"at most (\S+)°", report)[1]) < 1e-8
    assert imread(picture).std() > 0.1
