"""`calibration="measure"`: a sampler that measures the pairs and qubits that its calls use."""
