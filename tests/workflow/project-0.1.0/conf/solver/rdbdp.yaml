# The scheme of Hure, Pham and Warin, with the paper's networks and budget. See docs/baselines.md.
defaults:
  - paper
  - _self_
_target_: osmhedge.training.dense.rdbdp.RdbdpSolver
theta: 1.0
