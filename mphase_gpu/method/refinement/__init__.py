"""This project's additions to the paper: evidence, the chain, starts and the count."""
