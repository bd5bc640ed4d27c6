"""Sweeps of tasks by learners by seeds, on local processes or a Dask cluster."""

from mfgym.benchmark.sweep import run_benchmark

__all__ = ["run_benchmark"]
