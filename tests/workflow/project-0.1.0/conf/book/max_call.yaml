_target_: osmhedge.workflow.experiments.one_trade
file: conf/book/max_call.yaml   # for DVC to watch
payoff: max
type: call
strike: 100
maturity: 3
exercise: 9
quantity: -1
