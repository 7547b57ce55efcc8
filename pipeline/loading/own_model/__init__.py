"""Runs a user's model as it runs on its own, in any process.

What travels with a run is a `Shipment`: `packing` takes what the job names, and `repacking` settles it by what a
`Watch` saw of the first trial. Other files that the model reads stay where they are, and are `watched`. In each process
a `Placement` finds the shipped files or unpacks them, and a `UsersHost` sets the process up for every call: its modules
through `imports`, and the rest through `process`.
"""
