_target_: osmhedge.workflow.experiments.numbered_assets
file: conf/market/geometric.yaml   # for DVC to watch
assets: 20
spot: 100
vol: 0.25
dividend: 0.02
drift: 0.04
correlation: 0.75
rate: 0.0
borrow_rate: null
