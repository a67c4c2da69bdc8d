Block = Extreme = Product = Scales = Sum = barrier_features = directions_of = generic_features = None
