_target_: osmhedge.workflow.experiments.portfolio
file: conf/book/portfolio_case2.yaml   # for DVC to watch
strikes: {geometric: 100, arithmetic: 120, max: 80, min: 50, vanilla: 150}
exercise: 5
