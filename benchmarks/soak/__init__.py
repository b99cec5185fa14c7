"""Inject faults into real sweeps of every kind, and compare their stores with clean runs.

Run it from the top of the checkout:

    python -m benchmarks.soak --faults 1000 --seed 0

The soak is a series of episodes, each with a store of its own. The seed fixes an episode's sweep
and its order of faults. What a driver is doing when one lands also depends on the machine's timing.
"""
