"""Every way to compute an answer locally. Start at `protocol.py` and `choice.py`.

`adjoint`, `second_order` and `shifted` are the simulators, and share `states` and `kernels`.
`symbolic` keeps a simulation for use at many points. `virtual` is the noisy virtual chip.
"""
