"""The fast compiler: semi-Sinkhorn on the dual, in the log domain."""
