_target_: osmhedge.workflow.experiments.portfolio
file: conf/book/portfolio_case3.yaml   # for DVC to watch
strikes: {geometric: 100, arithmetic: 120, max: 80, min: 50, vanilla: 150}
exercise: [20, 5, 2, 1, 10,
           5, 5, 10, 10, 100, 100, 100, 100, 100, 100, 2, 20, 20, 20, 100, 100, 100, 100, 100, 100]
