_target_: osmhedge.workflow.experiments.numbered_assets
file: conf/market/portfolio.yaml   # for DVC to watch
assets: 20
spot: 100
vol: [0.4, 0.25, 0.2, 0.15, 0.1]   # repeated over the assets
dividend: 0.0
drift: [0.2, 0.19, 0.18, 0.17, 0.16, 0.15, 0.14, 0.13, 0.12, 0.11,
        0.1, 0.09, 0.08, 0.07, 0.06, 0.05, 0.04, 0.03, 0.02, 0.01]
correlation: 0.25
rate: 0.04
borrow_rate: null
