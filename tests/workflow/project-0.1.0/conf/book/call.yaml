_target_: osmhedge.workflow.experiments.one_trade
file: conf/book/call.yaml   # for DVC to watch
payoff: vanilla
type: call
strike: 100
maturity: 1
exercise: european
quantity: -1
