_target_: osmhedge.workflow.experiments.one_trade
file: conf/book/heston.yaml   # for DVC to watch
payoff: vanilla
type: put
strike: 10
maturity: 0.25
exercise: 10
quantity: -1
