# Z from the gradient of the price network, with the paper's networks and budget. See docs/baselines.md.
defaults:
  - paper
  - _self_
_target_: osmhedge.training.dense.chen_wan.ChenWanSolver
theta: 1.0
