_target_: osmhedge.workflow.experiments.numbered_assets
file: conf/market/call.yaml   # for DVC to watch
assets: 1
spot: 100
vol: 0.25
dividend: 0.0
drift: null
rate: 0.0
borrow_rate: null
