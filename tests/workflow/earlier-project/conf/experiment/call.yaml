# @package _global_
# The paper's first figure: one European call, hedged with a put of twice its maturity.
defaults:
  - override /market: call
  - override /book: call

hedge:
  gamma: instant
  stress_paths: 0
  paths: 16384
  rebalances: [5, 10, 20, 100]
  strategies: [delta, delta_gamma]
  instrument_strike: ${book.strike}
