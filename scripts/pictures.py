"""Redraw the docs' pictures from the code on their pages: python -m scripts.pictures"""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from examples import forecasting
from femspde import cli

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


def run_page(page: Path) -> None:
    """The pictures that follow a block are the last figures that it made."""
    names: dict = {}
    blocks = re.findall(r"```python\n(.*?)```\n((?:\n!\[.*?\)\n)*)", page.read_text(), re.DOTALL)
    for code, links in blocks:
        exec(code, names)
        images = re.findall(r"images/(.*?)\)", links)
        for image, number in zip(images[::-1], plt.get_fignums()[::-1], strict=False):
            plt.figure(number).savefig(IMAGES / image, dpi=80)
        if page.parent.name == "docs" and images:
            draw_gallery_entry(names["draw"], IMAGES / images[0])
        plt.close("all")


def main() -> None:
    pages = [ROOT / "docs" / name for name in ("gallery.md", "evolution.md")]
    pages += sorted(ROOT.glob("docs/tutorials/*.md"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            run_page(page)
        readme = (ROOT / "README.md").read_text()
        exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], {})
        command = re.findall(r"```sh\n(.*?)```", readme, re.DOTALL)[0].replace("\\\n", "")
        cli.main([*shlex.split(command)[1:], "--plot", "west.png"])
        picture = Image.open("west.png").convert("RGB")
        picture.resize(tuple(side * 2 // 3 for side in picture.size)).save(
            IMAGES / "west.jpg", quality=85
        )
        forecasting.main()
        plt.gcf().savefig(IMAGES / "forecasting.jpg", dpi=60)


if __name__ == "__main__":
    main()
