# Logs the use of memory, and of the CPU or GPU, at every step.
device_stats:
  _target_: pytorch_lightning.callbacks.DeviceStatsMonitor
