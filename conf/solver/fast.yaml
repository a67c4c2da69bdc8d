# Small networks for each trade, fitted by Gauss-Newton steps. See docs/method.md.
_target_: osmhedge.training.fast.FastSolver
width: 24             # hidden units
features: 5           # scales the number of features
points: 2048          # training states at each date
pairs: 8              # the fewest antithetic pairs of steps out of each state
iterations: 3         # the most Gauss-Newton steps at an ordinary date
evaluations: 4194304  # network evaluations for the bounds; error bars take about as many
theta: 0.5            # weight of the earlier date's driver in each step
tolerance: 1.0        # scales the errors that the solver works to, and warns above
trainings: 3          # the most times that a trade is trained to meet the tolerance
