"""Runs a user's model as it runs on its own, in any process.

What travels with a run is a `Shipment`, which `packing` makes of what the job names. Other files that the model reads
stay where they are, and are `watched`. In each process a `Placement` finds the shipped files or unpacks them, and a
`UsersHost` sets the process up for every call: its modules through `imports`, and the rest through `process`.
"""
