import numpy as np
from PIL import Image

from tomogui.formats.figures import Chart, ChartCurve, save_charts


def test_charts_are_saved_with_their_labels_as_plain_text(tmp_path):
    x = np.arange(3.0)
    curves = [ChartCurve(r"$\bad{$", x, x + 1, x / 4), ChartCurve("_second", x, 3 - x)]
    charts = [Chart("Left", "x", "y", curves, x_names="abc"), Chart("Right", "x", "y", curves)]
    save_charts(charts, tmp_path / "c.png", tmp_path / "c.svg")
    drawing = (tmp_path / "c.svg").read_text()
    assert all(text in drawing for text in ("Left", "Right", "bad{", "_second"))
    with Image.open(tmp_path / "c.png") as picture:
        colours = {colour for _, colour in picture.convert("RGB").getcolors(2**24)}
    assert {(0x00, 0x72, 0xB2), (0xD5, 0x5E, 0x00)} <= colours
