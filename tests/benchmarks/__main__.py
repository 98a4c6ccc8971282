"""Every speed beside its peer, on one thread: ``python -m tests.benchmarks``."""

from tests.benchmarks import grids, kriging, series
from tests.benchmarks.timing import print_header

print_header()
for module in series, kriging, grids:
    module.main()
