"""The workloads, which write the tape."""
