# Each entry is a Lightning callback, as in device_stats.yaml.
{}
