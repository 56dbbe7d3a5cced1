"""Redraw the docs' pictures from the code on their pages: python -m scripts.pictures"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from examples import forecasting

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"


def draw_gallery_entry(draw: np.ndarray, path: Path) -> None:
    frames = draw.reshape(-1, *draw.shape[-2:])
    figure, axes = plt.subplots(
        1, len(frames), figsize=(2.2 * len(frames), 2.2), squeeze=False, layout="constrained"
    )
    for ax, frame in zip(axes.flat, frames, strict=True):
        ax.imshow(frame.T, origin="lower", vmin=frames.min(), vmax=frames.max())
        ax.set_axis_off()
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main() -> None:
    names: dict = {}
    page = (ROOT / "docs" / "gallery.md").read_text()
    for code, image in re.findall(
        r"```python\n(.*?)```\n(?:\n!\[.*?\]\(images/(.*?)\))?", page, re.DOTALL
    ):
        exec(code, names)
        if image:
            draw_gallery_entry(names["draw"], IMAGES / image)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0], {})
        plt.gcf().savefig(IMAGES / "west.jpg", dpi=90)
        forecasting.main()
        plt.gcf().savefig(IMAGES / "forecasting.jpg", dpi=60)


if __name__ == "__main__":
    main()
