"""Time xsmooth beside a peer, on one thread, and print the rows of a Markdown table."""

import time

from threadpoolctl import threadpool_limits


def best_time(work, repeats=5):
    """Seconds of the fastest of `repeats` runs; with more than one, after a run to warm up."""
    with threadpool_limits(1):
        if repeats > 1:
            work()
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return min(times)


def print_header():
    print("| Work | xsmooth | Peer | Its time | Speed ratio | Goal | Times the floor |")
    print("|---|---|---|---|---|---|---|")


def print_row(work, ours, peer, theirs, goal, floor):
    """Print one comparison; `ours`, `theirs` and `floor` are seconds. Return whether it is met."""
    ratio = theirs / ours
    verdict = f"{goal:.3g}" if ratio >= goal else f"{goal:.3g} (missed)"
    print(
        f"| {work} | {ours * 1e3:,.1f} ms | {peer} | {theirs * 1e3:,.0f} ms "
        f"| {ratio:,.2f} | {verdict} | {ours / floor:,.1f} |",
        flush=True,
    )
    return ratio >= goal
