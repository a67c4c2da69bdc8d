_target_: osmhedge.workflow.experiments.numbered_assets
file: conf/market/max_call.yaml   # for DVC to watch
assets: 5
spot: 100
vol: 0.2   # or one for each asset: [0.08,0.16,0.24,0.32,0.4]
dividend: 0.1
drift: null
correlation: 0.0
rate: 0.05
borrow_rate: null
