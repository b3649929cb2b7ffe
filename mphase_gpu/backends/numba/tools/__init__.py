"""What the kernels are made with: compilation, threads, views of members, and vector instructions."""
