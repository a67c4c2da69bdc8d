paths: 8192
rebalances: [10, 25, 100]
exercise: any_date          # or rebalance_dates
drift: real_world           # or risk_neutral
strategies: null            # all that suit the market
conditions: null            # pairs of risk factors; adds the strategy `custom`
max_instruments: null       # adds the strategy `delta_gamma_sparse`
instruments: null           # a table's path, or a list; by default puts and exchange options
instrument_strike: null     # at the money
instrument_maturity: null   # twice the book's longest
instrument_pricing: formula # or osm
asset_cost: 0.0
option_cost: 0.0
damping: 0.02
ridge: 1.0e-5
replay_every: 1
replay_start: null
