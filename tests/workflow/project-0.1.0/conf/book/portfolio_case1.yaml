_target_: osmhedge.workflow.experiments.portfolio
file: conf/book/portfolio_case1.yaml   # for DVC to watch
strikes: {geometric: 100, arithmetic: 100, max: 100, min: 100, vanilla: 100}
exercise: 1
