paths: 8192
rebalances: [10, 25, 100]
exercise: any_date          # or rebalance_dates
drift: real_world           # or risk_neutral
world: null                 # a market file or a history, for the backtest's paths; by default the model
stress_paths: 1024          # of each stress in the report; 0 leaves them out
strategies: null            # all that suit the market
conditions: null            # pairs of risk factors; adds the strategy `custom`
max_instruments: null       # adds the strategy `delta_gamma_sparse`
instruments: null           # a table's path, or a list; by default puts and exchange options
instrument_strike: null     # at the money
instrument_maturity: null   # twice the book's longest
instrument_pricing: formula # or osm
asset_cost: 0.0
option_cost: 0.0
risk_aversion: 20.0         # of `cost_aware`: higher hedges more tightly, and trades more
share_limit: null           # the largest notional in one share
option_limit: null          # and in one option
share_lot: null             # tickets order whole lots of this many units
option_lot: null
gamma: period               # or instant, the paper's rule
damping: 0.02
ridge: 1.0e-5
replay_every: 1
replay_start: null
