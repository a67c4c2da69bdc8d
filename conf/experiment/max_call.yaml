# @package _global_
# The Bermudan max-call on market.assets independent assets, which has published price intervals.
defaults:
  - override /market: max_call
  - override /book: max_call

hedge:
  gamma: instant
  stress_paths: 0
  rebalances: [9, 36]
