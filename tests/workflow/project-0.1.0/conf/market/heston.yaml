_target_: osmhedge.workflow.experiments.numbered_assets
file: conf/market/heston.yaml   # for DVC to watch
model: heston
assets: 1
spot: 10
v0: 0.0625
kappa: 5
theta: 0.16
eta: 0.9
rho: 0.1
dividend: 0.0
drift: 0.1
rate: 0.1
borrow_rate: null
scheme: qe   # the paper steps by reflected_euler
