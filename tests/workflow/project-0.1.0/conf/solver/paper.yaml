# The One Step Malliavin scheme with the paper's networks and budget: hours on a CPU. See docs/baselines.md.
_target_: osmhedge.training.dense.paper.PaperSolver
layers: 4                   # hidden layers of each network
width: 50
batch: 1024
first_iterations: 65536     # Adam steps for each loss at a date just before a maturity
iterations: 4096            # and at any other date
first_learning_rate: 0.001
learning_rate: 0.0001
decay: 1000.0               # the learning rate falls by this factor over the steps of each loss
theta: 0.5                  # weight of the earlier date's driver in each step
spread: 0.2                 # of the starting points, in standard deviations at the last maturity
evaluations: 4194304        # network evaluations for each trade's bounds
