# @package _global_
# The paper's first figure: one European call, hedged with a put of twice its maturity.
defaults:
  - override /market: call
  - override /book: call

hedge:
  paths: 16384
  rebalances: [5, 10, 20, 100]
  strategies: [delta, delta_gamma]
  instrument_strike: ${book.strike}
