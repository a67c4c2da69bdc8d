# Arguments of Lightning's Trainer. The solver sets the others: an epoch is a date, and a fit is one trade or batch.
accelerator: auto         # auto, cpu or gpu: another way to set `device`
devices: 1                # or one GPU's number, as in [2]
log_every_n_steps: null   # every step, or about 128 for each date of a baseline
max_time: null            # DD:HH:MM:SS for each fit. A run that is stopped goes on from the cache
profiler: null            # simple or advanced
detect_anomaly: false
