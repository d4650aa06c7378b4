"""`lambertloss check`: the kernels against float64 on this device, and their times."""
