"""Values by grids and by plain simulation, which share no numerics with the solver."""
