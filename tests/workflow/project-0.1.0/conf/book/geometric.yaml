_target_: osmhedge.workflow.experiments.one_trade
file: conf/book/geometric.yaml   # for DVC to watch
payoff: geometric
type: call
strike: 100
maturity: 2
exercise: 100
quantity: -1
