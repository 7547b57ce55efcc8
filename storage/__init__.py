"""Everything on disk: the run store, the readers of users' files, and the writers of those that they ask for."""
