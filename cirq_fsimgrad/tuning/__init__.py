"""What is built on the sampler: minimising, fitting angles and plots."""
