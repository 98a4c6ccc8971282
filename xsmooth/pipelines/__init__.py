"""From a call to its result: check the options, run the core, label what it gives. Internal."""
