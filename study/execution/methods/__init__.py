"""Running a user's own method. Only `--method`, `fbr try` and `study.compare` lead here.

In a study, each seed runs in a fresh process. So it cannot reach the judge, nothing that it changes outlives it, its
time is measured from outside, and a crash takes nothing else with it.
"""
