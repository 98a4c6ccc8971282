"""Print the figures on real tracks. Run as ``python -m tests.vspline.figures FOLDER``."""

import sys
from pathlib import Path

import xsmooth as xs
from tests.vspline.test_tracks import flight_error, read, read_flight, roughest_step

MEASURED = {"speed": "speed", "course": "heading"}
FITS = {
    "No velocities, `robust=False`": {"robust": False},
    "Default": MEASURED,
    '`select="loo"`': {**MEASURED, "select": "loo"},
    '`adaptive="speed"`': {**MEASURED, "adaptive": "speed"},
    '`adaptive="displacement"`': {**MEASURED, "adaptive": "displacement"},
}


def main(data):
    flight = read_flight(data)
    for name, options in FITS.items():
        errors = (f"{flight_error(flight, first, **options):.2f}" for first in range(5))
        print(f"| {name} |", " | ".join(errors), "|")
    ship = read(data / "tracks" / "ship_speed_course.csv")
    ship.speed_knots.attrs["units"] = "knots"
    print(f"Ship, as logged: {roughest_step(ship):.2f} m")
    for select in None, "loo":
        fit = xs.track(ship, speed="speed_knots", course="course", select=select)
        print(f"Ship, select={select!r}: {roughest_step(fit):.2f} m")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
