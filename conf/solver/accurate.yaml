# The fast solver with a larger budget.
defaults:
  - fast
  - _self_
width: 40
features: 9
points: 6144
iterations: 4
evaluations: 16777216
