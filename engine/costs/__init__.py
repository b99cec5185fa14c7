"""Every estimate of running time, and every limit on it.

An estimate is a function of plain numbers, in seconds on one core. It never reads a clock, so the
choices that it steers, and with them the results, are the same on every machine.
"""
