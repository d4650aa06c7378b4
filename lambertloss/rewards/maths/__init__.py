"""Whether two maths answers are the same. It runs in a worker process, without torch."""
