# The fast solver with a larger budget.
defaults:
  - fast
  - _self_
width: 32
features: 10
points: 4096
pairs: 32
iterations: 4
evaluations: 16777216
