"""The equations once more, for speed: stacked matrices over buffers that are written in place.

`timing/speed.py` shows what they gain. They serve envs that are all at the same step,
and the tests hold them equal to `mfgym.equations`.
"""
