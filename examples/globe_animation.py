"""A diffusing field on the globe, as an animation that loops because its time is cyclic."""

from pathlib import Path

import femspde as fs


def main() -> None:
    mesh = fs.sphere_mesh(max_edge=700)
    field = fs.DEMF(mesh, range(30), period=30, order="D", range_space=3500, range_time=25, sigma=1)
    frames = fs.plot.animation(mesh, field.sample(rng=0)[0], [f"day {day}" for day in range(30)])
    Path("output").mkdir(exist_ok=True)
    frames.save("output/globe.gif", writer="pillow", dpi=70)


if __name__ == "__main__":
    main()
