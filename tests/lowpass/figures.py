"""Print the gain along one axis. Run as ``python -m tests.lowpass.figures``."""

import numpy as np

from tests.lowpass.test_series import SAMPLINGS, gain


def main():
    t = np.r_[np.arange(0, 5, 0.05), np.arange(5, 10, 0.0125)]
    cases = {f"rate change, at {middle}": (t, 0.5, abs(t - middle) < 2) for middle in (2.5, 7.5)}
    cases |= {name: (t, 1, abs(t - 15) < np.ptp(t) / 8) for name, t in SAMPLINGS.items()}
    for name, (t, cutoff, inside) in cases.items():
        gains = (gain(t, cutoff, inside, cutoff=cutoff, order=order) for order in (1, 2, 3))
        print(f"| {name} |", " | ".join(f"{each:.3f}" for each in gains), "|")


if __name__ == "__main__":
    main()
