"""Split arrays over devices, and let XLA's partitioner follow them. On one device, do nothing."""
