"""Find a bug in a learner from the policies that it returns on tiny problems.

probe.py                what a probe is, and why a bug leaves a fingerprint
pairing.py, returns.py  the probes, with their fingerprints in closed form
training.py             one training on one probe, in a worker
verdict.py              the rules by which readings become a verdict
bugs.py, result.py      the words
run.py                  `check_learner`
"""

from mfgym.check.result import Check
from mfgym.check.run import check_learner

__all__ = ["Check", "check_learner"]
